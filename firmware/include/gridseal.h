/* A Gridseal meter for firmware in C. docs/firmware.md is its manual.
 *
 * - There is one meter. Call its functions from one thread at a time, and never from an interrupt.
 * - The heap and the board's `context` belong to the library from gridseal_start until the next reset.
 *   Every other pointer, in either direction, is only borrowed until the call returns.
 * - A null pointer or a value out of range gives GRIDSEAL_RESULT_INVALID. */

#ifndef GRIDSEAL_H
#define GRIDSEAL_H

/* Generated from firmware/library by `make header`. */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The longest frame, in bytes.
#define GRIDSEAL_MAX_FRAME 116

// The most readings that gridseal_record takes at once.
#define GRIDSEAL_MAX_READINGS 16

// The smallest heap that gridseal_start takes, in bytes. A meter with a standby should have 24576.
#define GRIDSEAL_MIN_HEAP 18432

// The alarms that have names.
enum gridseal_alarm
#ifdef __cplusplus
  : uint8_t
#endif // __cplusplus
 {
    GRIDSEAL_ALARM_TAMPER = 1,
    GRIDSEAL_ALARM_POWER_LOST = 2,
    GRIDSEAL_ALARM_POWER_RESTORED = 3,
    GRIDSEAL_ALARM_CLOCK_SET = 4,
    GRIDSEAL_ALARM_REGISTER_RESET = 5,
};
#ifndef __cplusplus
typedef uint8_t gridseal_alarm;
#endif // __cplusplus

// What a provider can tell a meter to do. Later releases may add more.
enum gridseal_command
#ifdef __cplusplus
  : uint8_t
#endif // __cplusplus
 {
    GRIDSEAL_COMMAND_DISCONNECT = 1,
    GRIDSEAL_COMMAND_RECONNECT = 2,
    // The value is the tariff's number, which the firmware must keep itself.
    GRIDSEAL_COMMAND_SET_TARIFF = 3,
    // The value is in watts, and 0 lifts the limit.
    GRIDSEAL_COMMAND_SET_LOAD_LIMIT = 4,
    // The value is in seconds.
    GRIDSEAL_COMMAND_SET_REPORTING_INTERVAL = 5,
    // Record a reading as soon as gridseal_poll has returned.
    GRIDSEAL_COMMAND_READ_NOW = 6,
};
#ifndef __cplusplus
typedef uint8_t gridseal_command;
#endif // __cplusplus

// Why the library cannot go on. Nothing from the radio or the cable should cause any of these.
enum gridseal_fatal
#ifdef __cplusplus
  : uint8_t
#endif // __cplusplus
 {
    // The heap is too small.
    GRIDSEAL_FATAL_OUT_OF_MEMORY = 1,
    // The board's `random` has failed.
    GRIDSEAL_FATAL_NO_ENTROPY = 2,
    // A fault in the library.
    GRIDSEAL_FATAL_BUG = 3,
};
#ifndef __cplusplus
typedef uint8_t gridseal_fatal;
#endif // __cplusplus

// How a call ended. Later releases may add codes.
enum gridseal_result
#ifdef __cplusplus
  : uint8_t
#endif // __cplusplus
 {
    GRIDSEAL_RESULT_OK = 0,
    // A null pointer, or a value out of range.
    GRIDSEAL_RESULT_INVALID = 1,
    // Called before gridseal_start or from a callback, or started twice.
    GRIDSEAL_RESULT_OUT_OF_TURN = 2,
    // The meter takes readings and alarms only once it is provisioned.
    GRIDSEAL_RESULT_NOT_PROVISIONED = 3,
    // There is no room until more has been delivered.
    GRIDSEAL_RESULT_FULL = 4,
    // One of the board's flash functions has failed. Reset the processor.
    GRIDSEAL_RESULT_FLASH = 5,
    // The flash's sizes are not supported, or are not those that it was written with.
    GRIDSEAL_RESULT_GEOMETRY = 6,
    // A newer release has written the flash.
    GRIDSEAL_RESULT_NEWER_FORMAT = 7,
    // The flash holds something that no power cut explains.
    GRIDSEAL_RESULT_DAMAGED = 8,
    // The meter's keys or profile cannot be used.
    GRIDSEAL_RESULT_PROTOCOL = 9,
};
#ifndef __cplusplus
typedef uint8_t gridseal_result;
#endif // __cplusplus

// How far a value can be trusted.
enum gridseal_quality
#ifdef __cplusplus
  : uint8_t
#endif // __cplusplus
 {
    // Measured.
    GRIDSEAL_QUALITY_ACTUAL = 0,
    // A forecast that a measurement should replace.
    GRIDSEAL_QUALITY_ESTIMATED = 1,
    // Filled in for a measurement that failed.
    GRIDSEAL_QUALITY_SUBSTITUTED = 2,
    // A substitute that will not be replaced.
    GRIDSEAL_QUALITY_FINAL = 3,
    // Marked by its source as no data.
    GRIDSEAL_QUALITY_NULL = 4,
    // Measured, at a time that is in doubt.
    GRIDSEAL_QUALITY_CLOCK_SUSPECT = 5,
};
#ifndef __cplusplus
typedef uint8_t gridseal_quality;
#endif // __cplusplus

// What is measured, which fixes the unit.
enum gridseal_quantity
#ifdef __cplusplus
  : uint8_t
#endif // __cplusplus
 {
    // Energy taken from the grid, in mWh.
    GRIDSEAL_QUANTITY_IMPORT = 0,
    // Energy fed into the grid, in mWh.
    GRIDSEAL_QUANTITY_EXPORT = 1,
    // In mL.
    GRIDSEAL_QUANTITY_GAS = 2,
    // In mL.
    GRIDSEAL_QUANTITY_WATER = 3,
    // In mvarh.
    GRIDSEAL_QUANTITY_REACTIVE_IMPORT = 4,
    // In mvarh.
    GRIDSEAL_QUANTITY_REACTIVE_EXPORT = 5,
};
#ifndef __cplusplus
typedef uint8_t gridseal_quantity;
#endif // __cplusplus

// The hardware. Each function is given `context`, must not call the library, and says with `true` that it
// worked. Only `unix_time` may be null.
typedef struct {
    void *context;
    // The bytes of NOR flash that are erased together, 2048 or more. These three sizes must never change.
    uint32_t flash_page_size;
    // 8 or more, of 64 KiB or more in all, which the library has to itself. Addresses count from the first.
    uint32_t flash_pages;
    // The bytes that are written together: 1, 2, 4, 8, 16 or 32.
    uint32_t flash_word_size;
    // At any alignment. A word that a power cut has spoilt may read as anything, but is no failure.
    bool (*flash_read)(void *context, uint32_t address, uint8_t *bytes, size_t length);
    // Whole words within one page, each once after an erase, and durable on return. `bytes` may be unaligned.
    bool (*flash_write)(void *context, uint32_t address, const uint8_t *bytes, size_t length);
    // Sets every byte of a page to 0xff.
    bool (*flash_erase)(void *context, uint32_t page);
    // From a cryptographic generator that never repeats itself after a reset. Every key comes from here.
    bool (*random)(void *context, uint8_t *bytes, size_t length);
    // Since the reset. It never goes back, and runs on during sleep.
    uint64_t (*milliseconds)(void *context);
    // The seconds of a calendar clock, or 0 while that is not set. The station's time overrules it.
    uint64_t (*unix_time)(void *context);
    // Whether the radio is a modem that carries a stream of bytes, in which the library then marks the
    // frames as a station's serial port does. Otherwise each call carries one whole frame.
    bool radio_is_serial;
    // It may lose what it is given. Where all stations listen on one channel, ignore `to_standby`.
    void (*radio_send)(void *context, const uint8_t *bytes, size_t length, bool to_standby);
    // Takes what has arrived, without waiting, and returns its length: 0 for nothing, and at most `room`.
    size_t (*radio_receive)(void *context, uint8_t *bytes, size_t room);
    // The serial line for provisioning.
    void (*cable_send)(void *context, const uint8_t *bytes, size_t length);
    // As `radio_receive`.
    size_t (*cable_receive)(void *context, uint8_t *bytes, size_t room);
    // Carries out a command, whose signature has been checked. None comes twice, even across a power cut.
    bool (*act)(void *context, gridseal_command command, uint32_t value);
} gridseal_board;

// Zero chooses the default of each.
typedef struct {
    // How often to ask for commands when there is nothing to send. By default the station decides.
    uint32_t poll_seconds;
    // The share of any hour for which the radio may send, in millionths: 10000 is 1%. By default all of it.
    uint32_t duty_cycle_ppm;
    // The radio's speed on the air, which a duty cycle needs.
    uint32_t bits_per_second;
    // The airtime of a frame beside its bytes, such as a preamble.
    uint32_t frame_overhead_ms;
    // The longest ack that the radio can receive, from 32 bytes to the default of GRIDSEAL_MAX_FRAME.
    uint8_t longest_ack;
} gridseal_settings;

// One exact value. With the other fields zero, it is the meter's own measured total of import.
typedef struct {
    // In the quantity's unit, and below 2^53.
    uint64_t value;
    // Unix seconds: the start of an interval, or when a register was read. One from a clock that was never set is invalid.
    uint32_t time;
    // The length of an interval, or 0 for a register, which is a running total.
    uint32_t seconds;
    // A gridseal_quantity.
    uint8_t quantity;
    // A gridseal_quality.
    uint8_t quality;
    // 0 for the total, or else one of the tariffs that add up to it.
    uint8_t tariff;
    // 0 for the meter itself, or else a sub-meter, whose use the meter already counts.
    uint8_t device;
    // Not 0 if the register has begun again, so that its difference from the last is not use.
    uint8_t restarted;
} gridseal_reading;

// The meter as it is now. What commands have set lasts in flash: apply it after each start.
typedef struct {
    // In Unix seconds, or 0 before provisioning.
    uint64_t certificate_expires;
    // Unix seconds, to stamp readings with, or 0 until the time is known.
    uint32_t time;
    // The room in flash for more readings.
    uint32_t free_bytes;
    // The most of the heap that has been in use, with the gaps between its blocks.
    size_t heap_peak;
    // Set by a command, or 0 for no limit.
    uint32_t load_limit_watts;
    // Set by a command, or 0.
    uint32_t report_seconds;
    // Set by a command.
    bool is_disconnected;
    bool is_provisioned;
    bool has_session;
    // Nothing waits to be sent.
    bool is_settled;
} gridseal_status;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Starts the meter from what is in its flash. On blank flash, it waits to be provisioned over the cable.
// `board` and `settings` are copied. After a failure the heap is the caller's again, and it may try again.
gridseal_result gridseal_start(const gridseal_board *board,
                               const gridseal_settings *settings,
                               uint8_t *heap,
                               size_t heap_size);

// Does all that is due: the cable, the radio and commands. Call it again after at most `*sleep_ms`, as
// soon as the radio or the cable has something, and after gridseal_record or gridseal_raise. Go on
// calling it after any failure but GRIDSEAL_RESULT_FLASH.
// A call that makes a handshake or a renewal can compute for seconds.
gridseal_result gridseal_poll(uint32_t *sleep_ms);

// Stores up to GRIDSEAL_MAX_READINGS for delivery. After GRIDSEAL_RESULT_OK they are all in flash, and
// no power cut loses them. After GRIDSEAL_RESULT_FULL or a cut, offer them again: a repeat counts once.
gridseal_result gridseal_record(const gridseal_reading *readings, size_t count);

// Stores an alarm, which goes ahead of any readings. `kind` is a gridseal_alarm, or a number of your own.
gridseal_result gridseal_raise(uint8_t kind);

// Fills in `*status`.
gridseal_result gridseal_get_status(gridseal_status *status);

// The firmware defines this. It must not return, and should reset the processor. What is stored is
// as safe as in a power cut.
extern void gridseal_halt(gridseal_fatal reason);

// A gridseal_result in words, which last for ever. It may be called at any time.
const char *gridseal_describe(uint8_t result);

#ifdef __cplusplus
} // extern "C"
#endif // __cplusplus

#endif /* GRIDSEAL_H */
