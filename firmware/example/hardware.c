#include "hardware.h"

#include "board.h"
#include "console.h"

#define UNUSED __attribute__((unused))

static bool flash_read(UNUSED void *context, uint32_t address, uint8_t *bytes, size_t length)
{
    return board_flash_read(address, bytes, length);
}

static bool flash_write(UNUSED void *context, uint32_t address, const uint8_t *bytes, size_t length)
{
    return board_flash_program(address, bytes, length);
}

static bool flash_erase(UNUSED void *context, uint32_t page)
{
    return board_flash_erase(page);
}

static bool random_bytes(UNUSED void *context, uint8_t *bytes, size_t length)
{
    return board_random(bytes, length);
}

static uint64_t milliseconds(UNUSED void *context)
{
    return board_milliseconds();
}

static size_t receive(enum board_port port, uint8_t *bytes, size_t room)
{
    size_t length = 0;
    while (length < room && board_receive(port, &bytes[length]))
        length++;
    return length;
}

static void radio_send(UNUSED void *context, const uint8_t *bytes, size_t length, UNUSED bool to_standby)
{
    board_send(BOARD_RADIO, bytes, length);
}

static size_t radio_receive(UNUSED void *context, uint8_t *bytes, size_t room)
{
    return receive(BOARD_RADIO, bytes, room);
}

static void cable_send(UNUSED void *context, const uint8_t *bytes, size_t length)
{
    board_send(BOARD_CABLE, bytes, length);
}

static size_t cable_receive(UNUSED void *context, uint8_t *bytes, size_t room)
{
    return receive(BOARD_CABLE, bytes, room);
}

void hardware_set_supply(bool is_on)
{
    board_set_supply(is_on);
    console_line(is_on ? "supply on" : "supply off");
}

static bool act(UNUSED void *context, gridseal_command command, uint32_t value)
{
    switch (command) {
    case GRIDSEAL_COMMAND_DISCONNECT:
    case GRIDSEAL_COMMAND_RECONNECT:
        hardware_set_supply(command == GRIDSEAL_COMMAND_RECONNECT);
        return true;
    case GRIDSEAL_COMMAND_SET_LOAD_LIMIT:
        console_value("load limit", value);
        return true;
    default:
        /* The rest are about measuring, which this example leaves to its console. */
        return false;
    }
}

void gridseal_halt(gridseal_fatal reason)
{
    console_value("halted for reason", reason);
    board_halt(reason);
}

const gridseal_board hardware = {
    .flash_page_size = BOARD_FLASH_SECTOR_SIZE,
    .flash_pages = BOARD_FLASH_SECTORS,
    .flash_word_size = BOARD_FLASH_WORD_SIZE,
    .flash_read = flash_read,
    .flash_write = flash_write,
    .flash_erase = flash_erase,
    .random = random_bytes,
    .milliseconds = milliseconds,
    .radio_is_serial = true,
    .radio_send = radio_send,
    .radio_receive = radio_receive,
    .cable_send = cable_send,
    .cable_receive = cable_receive,
    .act = act,
};
