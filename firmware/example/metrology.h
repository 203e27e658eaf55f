/* Stands in for the chip that measures. Each line on the console, `START SECONDS MWH`, is one
 * interval of import. */
#ifndef METROLOGY_H
#define METROLOGY_H

#include "gridseal.h"

/* Takes the next reading, if all of it has arrived. */
bool metrology_next(gridseal_reading *reading);

#endif
