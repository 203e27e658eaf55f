#include "metrology.h"

#include "board.h"
#include "console.h"

enum field { START, SECONDS, MWH, FIELDS };

static struct line {
    uint32_t numbers[FIELDS];
    unsigned field;
    bool has_digit, is_bad;
} line;

static void take(uint8_t byte)
{
    uint32_t digit = (uint32_t)byte - '0', *number = &line.numbers[line.field];
    if (byte == ' ' && line.has_digit && line.field < MWH) {
        line.field++;
        line.has_digit = false;
    } else if (digit <= 9 && *number <= (UINT32_MAX - digit) / 10) {
        *number = *number * 10 + digit;
        line.has_digit = true;
    } else if (byte != '\r') {
        line.is_bad = true;
    }
}

bool metrology_next(gridseal_reading *reading)
{
    uint8_t byte;
    while (board_receive(BOARD_CONSOLE, &byte)) {
        if (byte != '\n') {
            take(byte);
            continue;
        }
        const struct line whole = line;
        line = (struct line){0};
        if (whole.is_bad || whole.field != MWH || !whole.has_digit || whole.numbers[SECONDS] == 0) {
            console_line("a reading is START SECONDS MWH");
            continue;
        }
        *reading = (gridseal_reading){
            .quantity = GRIDSEAL_QUANTITY_IMPORT,
            .time = whole.numbers[START],
            .seconds = whole.numbers[SECONDS],
            .value = whole.numbers[MWH],
        };
        return true;
    }
    return false;
}
