/* Semihosting: calls that QEMU, or a debugger, carries out. Without one they fault. */
#include "mps2.h"

enum call { OPEN = 0x01, CLOSE = 0x02, WRITE = 0x05, READ = 0x06, SEEK = 0x0a, EXIT = 0x20 };

#define APPLICATION_EXIT 0x20026u

static int32_t call(enum call number, uintptr_t first, uintptr_t second, uintptr_t third)
{
    uintptr_t arguments[] = {first, second, third};
    register int32_t r0 __asm__("r0") = number;
    register uintptr_t *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

int host_open(const char *path, enum host_mode mode)
{
    size_t length = 0;
    while (path[length])
        length++;
    return call(OPEN, (uintptr_t)path, mode, length);
}

void host_close(int file)
{
    call(CLOSE, (uintptr_t)file, 0, 0);
}

bool host_seek(int file, uint32_t offset)
{
    return call(SEEK, (uintptr_t)file, offset, 0) == 0;
}

size_t host_read(int file, void *bytes, size_t length)
{
    size_t missing = (size_t)call(READ, (uintptr_t)file, (uintptr_t)bytes, length);
    return missing < length ? length - missing : 0;
}

bool host_write(int file, const void *bytes, size_t length)
{
    return call(WRITE, (uintptr_t)file, (uintptr_t)bytes, length) == 0;
}

void board_halt(int status)
{
    for (;;)
        call(EXIT, APPLICATION_EXIT, (uintptr_t)status, 0);
}
