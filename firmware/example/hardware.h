#ifndef HARDWARE_H
#define HARDWARE_H

#include "gridseal.h"

/* The board, in the form that the library takes. */
extern const gridseal_board hardware;

void hardware_set_supply(bool is_on);

#endif
