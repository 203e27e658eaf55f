/* What the files of this board share. */
#ifndef MPS2_H
#define MPS2_H

#include "board.h"

#define CLOCK_HZ 25000000u

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define NVIC_ENABLE REGISTER(0xe000e100u)
#define NVIC_CLEAR_PENDING REGISTER(0xe000e280u)
#define FPGA_LEDS REGISTER(0x40028000u)
#define FPGA_COUNTER REGISTER(0x40028018u)
#define FPGA_PRESCALE REGISTER(0x4002801cu)

void clock_start(void);
void flash_start(void);
void uart_start(void);
/* Lets the next byte on any port end a sleep. False if one is at `ports` already. */
bool uart_arm(unsigned ports);

/* Files of the machine that runs QEMU, by semihosting. */

enum host_mode { HOST_READ = 1, HOST_UPDATE = 3, HOST_CREATE = 7 };

/* Negative if it cannot be opened. */
int host_open(const char *path, enum host_mode mode);
bool host_seek(int file, uint32_t offset);
/* How many bytes there were. */
size_t host_read(int file, void *bytes, size_t length);
bool host_write(int file, const void *bytes, size_t length);
void host_close(int file);

#endif
