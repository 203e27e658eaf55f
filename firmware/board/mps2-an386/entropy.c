/* THIS BOARD HAS NO SOURCE OF ENTROPY, so it borrows the host's. A real one needs a hardware
 * generator here: whoever can guess these bytes has the meter's keys. */
#include "mps2.h"

bool board_random(uint8_t *bytes, size_t length)
{
    static int file = -1;
    if (file < 0)
        file = host_open("/dev/urandom", HOST_READ);
    return file >= 0 && host_read(file, bytes, length) == length;
}
