/* All that the example needs of a board. A port to real hardware implements this file. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Serial ports */

enum board_port {
    BOARD_RADIO,   /* a transparent radio modem */
    BOARD_CABLE,   /* for provisioning */
    BOARD_CONSOLE, /* readings come in, and the log goes out */
    BOARD_PORTS
};

/* Takes a byte that has arrived, if there is one. It never waits. */
bool board_receive(enum board_port port, uint8_t *byte);
void board_send(enum board_port port, const uint8_t *bytes, size_t length);

/* Time */

/* Since the start. It never goes back, and goes on in sleep. */
uint64_t board_milliseconds(void);
/* Stops the processor for at most this long. A byte that waits at one of `ports`, which has a bit
 * for each, ends it. */
void board_sleep(uint32_t milliseconds, unsigned ports);

/* NOR flash, apart from the program's own. Offsets count from its start. */

#define BOARD_FLASH_SECTOR_SIZE 4096u
#define BOARD_FLASH_SECTORS 32u
#define BOARD_FLASH_WORD_SIZE 4u

bool board_flash_read(uint32_t offset, uint8_t *bytes, size_t length);
/* Whole words that have been erased. */
bool board_flash_program(uint32_t offset, const uint8_t *bytes, size_t length);
bool board_flash_erase(uint32_t sector);

/* The rest */

/* Bytes that nobody can predict, and that never come again after a restart. */
bool board_random(uint8_t *bytes, size_t length);
/* The supply switch. */
void board_set_supply(bool is_on);
/* The RAM that variables take, what is left for the stack, and the most of that which it has ever taken. */
size_t board_static_size(void);
size_t board_stack_size(void);
size_t board_stack_peak(void);
_Noreturn void board_halt(int status);

#endif
