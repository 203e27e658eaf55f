# `make` builds the library and the example. docs/firmware.md has the other goals.

GRIDSEAL_FIRMWARE_BUILD ?= build
GRIDSEAL_FIRMWARE_CARGO ?= cargo
CARGO := $(GRIDSEAL_FIRMWARE_CARGO)
BUILD := $(abspath $(GRIDSEAL_FIRMWARE_BUILD))
TARGET := thumbv7em-none-eabi
LIBRARIES := $(BUILD)/$(TARGET)/release
BOARD := board/mps2-an386

CC := arm-none-eabi-gcc
INCLUDES := -Iinclude -Iboard -I$(BOARD) -Iexample
CFLAGS := -mcpu=cortex-m4 -mthumb -std=c11 -Os -g -ffreestanding -ffunction-sections -fdata-sections \
	-Wall -Wextra -Wconversion -Wshadow -Werror -fanalyzer $(INCLUDES)
LDFLAGS = -nostdlib $(SIZES) -T $(BOARD)/link.ld -Wl,--gc-sections,-z,noexecstack
LINK = $(CC) $(CFLAGS) $(LDFLAGS) -o $@ $(filter %.c %.a,$^) -lgcc
COMMON := Makefile $(wildcard include/*.h board/*.h $(BOARD)/* example/*.h) example/console.c
CARGO_FLAGS := --release --locked --target $(TARGET) --target-dir $(BUILD)
CBINDGEN := cbindgen --quiet --config library/cbindgen.toml library/src/lib.rs

# Runs an image that ends by itself, on blank flash.
EMULATE = cd $(BUILD) && rm -f flash && timeout 600 $(CURDIR)/qemu $< null null

.PHONY: all check count header lint always
.DELETE_ON_ERROR:

all: $(BUILD)/meter.elf
	@arm-none-eabi-size $< | awk 'NR == 2 { print "$<: " $$1 + $$2 " bytes of flash" }'

$(BUILD)/meter.elf: $(wildcard example/*.c) $(COMMON) $(LIBRARIES)/libgridseal.a
	$(LINK)

$(BUILD)/check.elf: check/interface.c example/hardware.c $(COMMON) $(LIBRARIES)/libgridseal.a
	$(LINK)

# This one holds a station too.
$(BUILD)/count.elf: SIZES := -Wl,--defsym=flash_size=1M,--defsym=ram_size=256K
$(BUILD)/count.elf: bench/main.c $(COMMON) $(LIBRARIES)/libgridseal_count.a
	$(LINK)

$(LIBRARIES)/libgridseal.a: always
	$(CARGO) build $(CARGO_FLAGS) --package gridseal-c

$(LIBRARIES)/libgridseal_count.a: always
	$(CARGO) build $(CARGO_FLAGS) --package gridseal-count

check: $(BUILD)/check.elf
	$(EMULATE) </dev/null

count: $(BUILD)/count.elf
	$(EMULATE) -icount shift=0 </dev/null

header:
	$(CBINDGEN) --output include/gridseal.h

lint:
	$(CBINDGEN) | diff -u include/gridseal.h - || { echo "the header is stale: run make header"; exit 1; }
	$(CARGO) fmt --check
	$(CARGO) clippy $(CARGO_FLAGS) --workspace -- -D warnings
	cppcheck --quiet --error-exitcode=1 --std=c11 --platform=unix32 --enable=warning,portability \
		--inline-suppr $(INCLUDES) bench board check example
	shellcheck qemu run
