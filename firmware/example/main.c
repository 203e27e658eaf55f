/* A meter: it stores what is measured, lets the library deliver it, and sleeps. */
#include "board.h"
#include "console.h"
#include "gridseal.h"
#include "hardware.h"
#include "metrology.h"

static uint8_t heap[HEAP_SIZE];

/* QEMU's radio is a wire. On the air, set the duty cycle and leave polling to the station. */
static const gridseal_settings settings = {.poll_seconds = 1};

/* gridseal_describe has words for each error, at 500 bytes. A real board would reset where this one halts. */
static void report(gridseal_result result)
{
    if (result == GRIDSEAL_RESULT_OK)
        return;
    if (result == GRIDSEAL_RESULT_FULL)
        console_line("the flash is full");
    else
        console_value("error", result);
    if (result == GRIDSEAL_RESULT_FLASH)
        board_halt(1);
}

static void log_changes(const gridseal_status *now)
{
    static gridseal_status last;
    static size_t last_stack_peak;
    size_t stack_peak = board_stack_peak();
    if (now->heap_peak != last.heap_peak)
        console_value("heap peak", now->heap_peak);
    if (stack_peak != last_stack_peak)
        console_value("stack peak", stack_peak);
    if (now->certificate_expires != last.certificate_expires)
        console_value("certificate until", now->certificate_expires);
    if (now->time && !last.time)
        console_value("time", now->time);
    last = *now;
    last_stack_peak = stack_peak;
}

/* A reading that cannot be stored yet waits here, and the next ones at their source. */
static gridseal_reading reading;
static bool is_reading_waiting;

/* Whether it has dealt with one. */
static bool store_a_reading(void)
{
    if (!is_reading_waiting && !metrology_next(&reading))
        return false;
    gridseal_result result = gridseal_record(&reading, 1);
    bool must_wait = result == GRIDSEAL_RESULT_FULL || result == GRIDSEAL_RESULT_NOT_PROVISIONED;
    if (result == GRIDSEAL_RESULT_OK)
        console_value("stored", reading.time);
    else if (!must_wait || !is_reading_waiting)
        report(result);
    is_reading_waiting = must_wait;
    return !must_wait;
}

/* Those whose bytes would be taken. */
static unsigned wanted_ports(const gridseal_status *status)
{
    unsigned ports = 1u << BOARD_CABLE;
    if (status->is_provisioned)
        ports |= 1u << BOARD_RADIO;
    if (!is_reading_waiting)
        ports |= 1u << BOARD_CONSOLE;
    return ports;
}

int main(void)
{
    gridseal_status status = {0};
    gridseal_result result = gridseal_start(&hardware, &settings, heap, sizeof heap);
    report(result);
    if (result != GRIDSEAL_RESULT_OK)
        return 1;
    console_value("static", board_static_size() - sizeof heap);
    console_value("stack size", board_stack_size());
    report(gridseal_get_status(&status));
    hardware_set_supply(!status.is_disconnected);
    if (status.load_limit_watts)
        console_value("still limited to", status.load_limit_watts);
    if (!status.is_provisioned)
        console_line("waiting to be provisioned");

    for (;;) {
        uint32_t sleep_ms = 0;
        report(gridseal_poll(&sleep_ms));
        report(gridseal_get_status(&status));
        log_changes(&status);
        if (!store_a_reading())
            board_sleep(sleep_ms, wanted_ports(&status));
    }
}
