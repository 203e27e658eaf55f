/* The board has no flash, so the file `flash` on the host stands in for it, under the rules of a strict
 * NOR part: a word is programmed once between erases, and only whole sectors are erased. It changes
 * a little at a time, so QEMU can be killed in the middle of either.
 *
 * After `echo N >cut`, the power fails during the Nth step from then, which is a word or a piece of
 * a sector. Some of that step's bits change and the others do not. */
#include "mps2.h"

#define PATH "flash"
#define SIZE (BOARD_FLASH_SECTORS * BOARD_FLASH_SECTOR_SIZE)
#define ERASE_STEP 128u
#define ERASED 0xffu
#define BROKEN_RULE_STATUS 71
#define POWER_CUT_STATUS 75

static int file = -1;
static uint32_t cut_at, steps;

static bool store(uint32_t offset, const uint8_t *bytes, size_t length)
{
    return host_seek(file, offset) && host_write(file, bytes, length);
}

static void blank(uint8_t *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++)
        bytes[i] = ERASED;
}

/* What the file lacks is blank, so a new one is a new chip. */
void flash_start(void)
{
    file = host_open(PATH, HOST_UPDATE);
    if (file < 0)
        file = host_open(PATH, HOST_CREATE);
    uint8_t piece[ERASE_STEP];
    for (uint32_t offset = 0; offset < SIZE; offset += ERASE_STEP) {
        if (!board_flash_read(offset, piece, sizeof piece)) {
            blank(piece, sizeof piece);
            store(offset, piece, sizeof piece);
        }
    }
}

static void require(bool rule)
{
    if (!rule)
        board_halt(BROKEN_RULE_STATUS);
}

static void look_for_cut(void)
{
    int order = cut_at ? -1 : host_open("cut", HOST_READ);
    if (order < 0)
        return;
    char text[10] = {0};
    host_read(order, text, sizeof text - 1);
    host_close(order);
    for (const char *digit = text; *digit >= '0' && *digit <= '9'; digit++)
        cut_at = cut_at * 10 + (uint32_t)(*digit - '0');
}

static bool step(uint32_t offset, const uint8_t *wanted, size_t length)
{
    if (!cut_at || ++steps != cut_at)
        return store(offset, wanted, length);
    uint32_t noise = cut_at;
    for (size_t i = 0; i < length; i++) {
        uint8_t byte;
        noise = noise * 1664525u + 1013904223u;
        if (board_flash_read(offset + i, &byte, 1)) {
            byte ^= (byte ^ wanted[i]) & (uint8_t)(noise >> 24);
            store(offset + i, &byte, 1);
        }
    }
    board_halt(POWER_CUT_STATUS);
}

bool board_flash_read(uint32_t offset, uint8_t *bytes, size_t length)
{
    require(offset <= SIZE && length <= SIZE - offset);
    return host_seek(file, offset) && host_read(file, bytes, length) == length;
}

bool board_flash_program(uint32_t offset, const uint8_t *bytes, size_t length)
{
    require(offset % BOARD_FLASH_WORD_SIZE == 0 && length % BOARD_FLASH_WORD_SIZE == 0);
    require(length <= BOARD_FLASH_SECTOR_SIZE - offset % BOARD_FLASH_SECTOR_SIZE);
    look_for_cut();
    for (size_t done = 0; done < length; done += BOARD_FLASH_WORD_SIZE) {
        uint8_t old[BOARD_FLASH_WORD_SIZE] = {0};
        if (!board_flash_read(offset + done, old, sizeof old))
            return false;
        for (size_t i = 0; i < sizeof old; i++)
            require(old[i] == ERASED);
        if (!step(offset + done, bytes + done, sizeof old))
            return false;
    }
    return true;
}

bool board_flash_erase(uint32_t sector)
{
    require(sector < BOARD_FLASH_SECTORS);
    look_for_cut();
    uint8_t piece[ERASE_STEP];
    blank(piece, sizeof piece);
    for (uint32_t done = 0; done < BOARD_FLASH_SECTOR_SIZE; done += ERASE_STEP) {
        if (!step(sector * BOARD_FLASH_SECTOR_SIZE + done, piece, sizeof piece))
            return false;
    }
    return true;
}
