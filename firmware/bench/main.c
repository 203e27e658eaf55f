/* Prints what src/lib.rs counts. QEMU must run with `-icount shift=0`, where an instruction takes
 * one nanosecond of the board's time. */
#include "console.h"
#include "mps2.h"

#define SECOND_TIMER_CONTROL REGISTER(0x40001000u)
#define SECOND_TIMER_VALUE REGISTER(0x40001004u)
#define SECOND_TIMER_RELOAD REGISTER(0x40001008u)
#define INSTRUCTIONS_PER_TICK (1000000000u / CLOCK_HZ)
#define KNOWN_LOOP 1000000u

bool count_all(uint8_t *heap, size_t size);
uint32_t count_instructions(void);
void count_report(const char *what, uint32_t instructions);
_Noreturn void count_fail(void);

uint32_t count_instructions(void)
{
    return -SECOND_TIMER_VALUE * INSTRUCTIONS_PER_TICK;
}

void count_report(const char *what, uint32_t instructions)
{
    console_value(what, instructions);
}

void count_fail(void)
{
    console_line("a panic, or the heap is full");
    board_halt(1);
}

static bool counts_a_known_loop(void)
{
    uint32_t rounds = KNOWN_LOOP / 2, before = count_instructions();
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(rounds) : : "cc");
    uint32_t counted = count_instructions() - before;
    return counted >= KNOWN_LOOP && counted <= KNOWN_LOOP + 2 * INSTRUCTIONS_PER_TICK;
}

int main(void)
{
    static uint8_t heap[64 * 1024];
    SECOND_TIMER_RELOAD = UINT32_MAX;
    SECOND_TIMER_CONTROL = 1;
    if (!counts_a_known_loop()) {
        console_line("the clock does not count instructions: run QEMU with -icount shift=0");
        return 1;
    }
    return count_all(heap, sizeof heap) ? 0 : 1;
}
