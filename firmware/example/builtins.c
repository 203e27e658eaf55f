/* What compilers call for copies and long division. The library has faster ones to fall back on, which take 4 kB more.
 * Firmware with a C library of its own leaves this file out. */
#include <stddef.h>
#include <stdint.h>

typedef uint32_t __attribute__((may_alias, aligned(1))) word;

void *memmove(void *to, const void *from, size_t length)
{
    uint8_t *out = to;
    const uint8_t *in = from;
    if ((uintptr_t)out - (uintptr_t)in < length) {
        while (length--)
            out[length] = in[length];
        return to;
    }
    /* A Cortex-M4 loads and stores words at any address. */
    for (; length >= sizeof(word); length -= sizeof(word), out += sizeof(word), in += sizeof(word))
        *(word *)out = *(const word *)in;
    while (length--)
        *out++ = *in++;
    return to;
}

/* Most copies are these, of the curve's numbers, and a handshake makes many thousands. */
__attribute__((optimize("O2"))) void __aeabi_memcpy4(void *to, const void *from, size_t length)
{
    word *out = to;
    const word *in = from;
    for (const word *end = in + length / sizeof(word); in != end;)
        *out++ = *in++;
    if (length % sizeof(word))
        memmove(out, in, length % sizeof(word));
}

void *memset(void *to, int byte, size_t length)
{
    uint8_t *out = to;
    for (; length >= sizeof(word); length -= sizeof(word), out += sizeof(word))
        *(word *)out = (uint8_t)byte * 0x01010101u;
    while (length--)
        *out++ = (uint8_t)byte;
    return to;
}

void __aeabi_memset(void *to, size_t length, int byte)
{
    memset(to, byte, length);
}

void __aeabi_memclr(void *to, size_t length)
{
    memset(to, 0, length);
}

#define ALSO(name, same) __typeof__(same) name __attribute__((alias(#same)))
ALSO(memcpy, memmove);
ALSO(__aeabi_memcpy, memmove);
ALSO(__aeabi_memcpy8, __aeabi_memcpy4);
ALSO(__aeabi_memmove, memmove);
ALSO(__aeabi_memmove4, memmove);
ALSO(__aeabi_memmove8, memmove);
ALSO(__aeabi_memset4, __aeabi_memset);
ALSO(__aeabi_memset8, __aeabi_memset);
ALSO(__aeabi_memclr4, __aeabi_memclr);
ALSO(__aeabi_memclr8, __aeabi_memclr);

/* It is rare enough to go a bit at a time. */
uint64_t __udivmoddi4(uint64_t number, uint64_t divisor, uint64_t *remainder)
{
    uint64_t rest = 0;
    for (unsigned bit = 0; bit < 64; bit++) {
        int has_carry = (int)(rest >> 63);
        rest = rest << 1 | number >> 63;
        number <<= 1;
        if (has_carry || rest >= divisor) {
            rest -= divisor;
            number |= 1;
        }
    }
    if (remainder)
        *remainder = rest;
    return number;
}

static uint64_t negated_if(int is_negative, uint64_t number)
{
    return is_negative ? -number : number;
}

int64_t __divmoddi4(int64_t number, int64_t divisor, int64_t *remainder)
{
    uint64_t rest, quotient = __udivmoddi4(negated_if(number < 0, (uint64_t)number),
                                           negated_if(divisor < 0, (uint64_t)divisor), &rest);
    *remainder = (int64_t)negated_if(number < 0, rest);
    return (int64_t)negated_if((number < 0) != (divisor < 0), quotient);
}
