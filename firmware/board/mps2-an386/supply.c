/* An LED stands for the supply switch. */
#include "mps2.h"

void board_set_supply(bool is_on)
{
    FPGA_LEDS = is_on;
}
