/* The FPGA's counter tells the time, and a CMSDK timer ends a sleep. There is no calendar clock. */
#include "mps2.h"

#define TIMER_CONTROL REGISTER(0x40000000u)
#define TIMER_VALUE REGISTER(0x40000004u)
#define TIMER_RELOAD REGISTER(0x40000008u)
#define TIMER_CLEAR_INTERRUPT REGISTER(0x4000000cu)
#define TIMER_RUN_AND_INTERRUPT 9u
#define TIMER_IRQ (1u << 8)

#define TICKS_PER_MILLISECOND (CLOCK_HZ / 1000u)
#define LONGEST_SLEEP (UINT32_MAX / TICKS_PER_MILLISECOND)

void clock_start(void)
{
    FPGA_PRESCALE = TICKS_PER_MILLISECOND - 1;
    FPGA_COUNTER = 0;
    TIMER_RELOAD = UINT32_MAX;
    NVIC_ENABLE = TIMER_IRQ;
}

/* The counter wraps after 49 days, and no sleep is that long. */
uint64_t board_milliseconds(void)
{
    static uint64_t total;
    total += (uint32_t)(FPGA_COUNTER - (uint32_t)total);
    return total;
}

void board_sleep(uint32_t milliseconds, unsigned ports)
{
    if (milliseconds == 0 || !uart_arm(ports))
        return;
    TIMER_VALUE = (milliseconds < LONGEST_SLEEP ? milliseconds : LONGEST_SLEEP) * TICKS_PER_MILLISECOND;
    TIMER_CONTROL = TIMER_RUN_AND_INTERRUPT;
    __asm__ volatile("dsb\n wfi" ::: "memory");
    TIMER_CONTROL = 0;
    TIMER_CLEAR_INTERRUPT = 1;
    NVIC_CLEAR_PENDING = TIMER_IRQ;
}
