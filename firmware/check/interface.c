/* Misuses the C interface, which must answer each time with an error. It needs blank flash. */
#include "board.h"
#include "console.h"
#include "gridseal.h"
#include "hardware.h"

#define NOW 1800000000u
#define EXPECT(result, call) expect((call) == GRIDSEAL_RESULT_##result, #call " is not " #result)

static uint8_t heap[GRIDSEAL_MIN_HEAP + 1];
static const gridseal_settings defaults;
static int failures;

static void expect(bool holds, const char *otherwise)
{
    if (!holds) {
        console_line(otherwise);
        failures++;
    }
}

/* The heap is at an odd address, which must do no harm. */
static gridseal_result start(const gridseal_board *board, const gridseal_settings *settings)
{
    return gridseal_start(board, settings, heap + 1, GRIDSEAL_MIN_HEAP);
}

static bool fail_to_read(void *context, uint32_t address, uint8_t *bytes, size_t length)
{
    (void)context, (void)address, (void)bytes, (void)length;
    return false;
}

static size_t call_back_in(void *calls, uint8_t *bytes, size_t room)
{
    (void)bytes, (void)room;
    ++*(unsigned *)calls;
    EXPECT(OUT_OF_TURN, gridseal_raise(GRIDSEAL_ALARM_TAMPER));
    return 0;
}

static void check_starts_that_fail(void)
{
    EXPECT(INVALID, start(NULL, &defaults));
    EXPECT(INVALID, start(&hardware, NULL));
    EXPECT(INVALID, gridseal_start(&hardware, &defaults, NULL, sizeof heap));
    EXPECT(INVALID, gridseal_start(&hardware, &defaults, heap, GRIDSEAL_MIN_HEAP - 1));
    EXPECT(INVALID, start(&hardware, &(gridseal_settings){.longest_ack = 31}));
    EXPECT(INVALID, start(&hardware, &(gridseal_settings){.duty_cycle_ppm = 10000}));

    gridseal_board board = hardware;
    board.random = NULL;
    EXPECT(INVALID, start(&board, &defaults));
    board = hardware;
    board.flash_word_size = 0;
    EXPECT(GEOMETRY, start(&board, &defaults));
    board = hardware;
    board.flash_pages = UINT32_MAX;
    EXPECT(GEOMETRY, start(&board, &defaults));
    board = hardware;
    board.flash_read = fail_to_read;
    EXPECT(FLASH, start(&board, &defaults));
}

static void check_readings(void)
{
    gridseal_reading good[GRIDSEAL_MAX_READINGS + 1];
    for (size_t i = 0; i <= GRIDSEAL_MAX_READINGS; i++)
        good[i] = (gridseal_reading){.time = NOW};
    EXPECT(INVALID, gridseal_record(&(gridseal_reading){.time = 0}, 1));
    EXPECT(INVALID, gridseal_record(NULL, 1));
    EXPECT(INVALID, gridseal_record(good, GRIDSEAL_MAX_READINGS + 1));
    EXPECT(INVALID, gridseal_record(&(gridseal_reading){.time = NOW, .quantity = 6}, 1));
    EXPECT(INVALID, gridseal_record(&(gridseal_reading){.time = NOW, .quality = 6}, 1));
    EXPECT(INVALID, gridseal_record(&(gridseal_reading){.time = NOW, .value = 1ull << 53}, 1));
    EXPECT(NOT_PROVISIONED, gridseal_record(good, GRIDSEAL_MAX_READINGS));
}

int main(void)
{
    static unsigned calls;
    uint32_t sleep_ms = 0;
    check_starts_that_fail();
    EXPECT(OUT_OF_TURN, gridseal_poll(&sleep_ms));

    gridseal_board board = hardware;
    board.context = &calls;
    board.cable_receive = call_back_in;
    EXPECT(OK, start(&board, &(gridseal_settings){.duty_cycle_ppm = 10000, .bits_per_second = 1000}));
    EXPECT(OUT_OF_TURN, start(&board, &defaults));
    EXPECT(INVALID, gridseal_poll(NULL));
    EXPECT(INVALID, gridseal_get_status(NULL));
    EXPECT(OK, gridseal_poll(&sleep_ms));
    expect(calls > 0, "the cable was not read");
    expect(sleep_ms > 0, "a meter that waits to be provisioned does not sleep");
    check_readings();
    expect(*gridseal_describe(255) != 0, "an unknown result has no words");
    return failures;
}
