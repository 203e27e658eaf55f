/* From reset to main, and the measure of the stack. */
#include "mps2.h"

/* From link.ld. */
extern uint32_t stack_bottom[], stack_top[], data_start[], data_end[], bss_start[], bss_end[];
extern const uint32_t data_image[];

#define PAINT 0xc5c5c5c5u
#define FAULT_STATUS 70

int main(void);
_Noreturn void reset(void);

static size_t words(const uint32_t *start, const uint32_t *end)
{
    return ((uintptr_t)end - (uintptr_t)start) / sizeof *start;
}

static void fault(void)
{
    board_halt(FAULT_STATUS);
}

/* Interrupts stay masked, and only end a sleep, so they need no handlers. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};

void reset(void)
{
    uint32_t *in_use;
    __asm__ volatile("cpsid i\n mov %0, sp" : "=r"(in_use));
    for (size_t i = 0; i < words(stack_bottom, in_use); i++)
        ((volatile uint32_t *)stack_bottom)[i] = PAINT;
    for (size_t i = 0; i < words(data_start, data_end); i++)
        data_start[i] = data_image[i];
    for (size_t i = 0; i < words(bss_start, bss_end); i++)
        bss_start[i] = 0;
    clock_start();
    flash_start();
    uart_start();
    board_halt(main());
}

size_t board_static_size(void)
{
    return words(data_start, bss_end) * sizeof(uint32_t);
}

size_t board_stack_size(void)
{
    return words(stack_bottom, stack_top) * sizeof(uint32_t);
}

size_t board_stack_peak(void)
{
    const uint32_t *word = stack_bottom;
    while (*word == PAINT)
        word++;
    return words(word, stack_top) * sizeof *word;
}
