#include "console.h"

#include "board.h"

void console_text(const char *text)
{
    for (; *text; text++)
        board_send(BOARD_CONSOLE, (const uint8_t *)text, 1);
}

void console_line(const char *text)
{
    console_text(text);
    console_text("\n");
}

void console_value(const char *text, uint64_t number)
{
    char digits[sizeof "18446744073709551615"] = {0};
    size_t first = sizeof digits - 1;
    do {
        digits[--first] = (char)('0' + number % 10);
        number /= 10;
    } while (number);
    console_text(text);
    console_text(" ");
    console_line(&digits[first]);
}
