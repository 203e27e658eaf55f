# `make` builds the library and the example, whole and small. docs/firmware.md has the other goals.

GRIDSEAL_FIRMWARE_BUILD ?= build
BUILD := $(abspath $(GRIDSEAL_FIRMWARE_BUILD))
TARGET := thumbv7em-none-eabi
BOARD := board/mps2-an386

FLASH := 256K
RAM := 48K
HEAP := 24576
# What the small library keeps, and the flash that its example must fit. It takes just under 128K, but the
# compiler's output varies by some hundred bytes even with the path of the checkout.
SMALL := only-peas,no-standby
SMALL_FLASH ?= 129K

GRIDSEAL_FIRMWARE_CARGO ?= cargo
CARGO := $(GRIDSEAL_FIRMWARE_CARGO)
CARGO_FLAGS := --release --locked --target $(TARGET) --target-dir $(BUILD)
CBINDGEN := cbindgen --quiet --config library/cbindgen.toml library/src/lib.rs

CC := arm-none-eabi-gcc
INCLUDES := -Iinclude -Iboard -I$(BOARD) -Iexample
CFLAGS := -mcpu=cortex-m4 -mthumb -std=c11 -Oz -g -ffreestanding -ffunction-sections -fdata-sections \
	-Wall -Wextra -Wconversion -Wshadow -Werror -fanalyzer $(INCLUDES)
# The linker that comes with Rust, which can merge functions that are alike.
LLD := -fuse-ld=lld -B$(shell rustc --print target-libdir)/../bin/gcc-ld
LDFLAGS = -nostdlib $(LLD) -Wl,--defsym=flash_size=$(FLASH),--defsym=ram_size=$(RAM) -T $(BOARD)/link.ld \
	-Wl,--gc-sections,--icf=all,-O2
LINK = $(CC) $(CFLAGS) -DHEAP_SIZE=$(HEAP) $(LDFLAGS) -o $@ $(filter %.c %.a,$^)
COMMON := Makefile $(wildcard include/*.h board/*.h $(BOARD)/* example/*.h) example/builtins.c example/console.c

# Keeps the time of a library that has not changed.
take = cmp -s $(BUILD)/$(TARGET)/release/$(1) $@ || cp $(BUILD)/$(TARGET)/release/$(1) $@
# Runs an image that ends by itself, on blank flash.
EMULATE = cd $(BUILD) && rm -f flash && timeout 600 $(CURDIR)/qemu $< null null

.PHONY: all whole check count header lint always
.DELETE_ON_ERROR:
.NOTPARALLEL:

all: $(BUILD)/meter.elf $(BUILD)/small.elf
	@for image in $^; do \
		arm-none-eabi-objcopy -O binary $$image $${image%.elf}.bin && \
		echo "$$image: $$(wc -c <$${image%.elf}.bin) bytes of flash" || exit; \
	done

whole: $(BUILD)/meter.elf

$(BUILD)/meter.elf: $(wildcard example/*.c) $(COMMON) $(BUILD)/libgridseal.a
	$(LINK)

$(BUILD)/small.elf: FLASH := $(SMALL_FLASH)
$(BUILD)/small.elf: RAM := 32K
$(BUILD)/small.elf: HEAP := GRIDSEAL_MIN_HEAP
$(BUILD)/small.elf: $(wildcard example/*.c) $(COMMON) $(BUILD)/libgridseal-small.a
	$(LINK)

$(BUILD)/check.elf: check/interface.c example/hardware.c $(COMMON) $(BUILD)/libgridseal.a
	$(LINK)

# This one holds a station too.
$(BUILD)/count.elf: RAM := 256K
$(BUILD)/count.elf: bench/main.c $(COMMON) $(BUILD)/libgridseal-count.a
	$(LINK)

$(BUILD)/libgridseal.a: always
	$(CARGO) build $(CARGO_FLAGS) --package gridseal-c
	$(call take,libgridseal.a)

$(BUILD)/libgridseal-small.a: always
	$(CARGO) build $(CARGO_FLAGS) --package gridseal-c --features $(SMALL)
	$(call take,libgridseal.a)

$(BUILD)/libgridseal-count.a: always
	$(CARGO) build $(CARGO_FLAGS) --package gridseal-count
	$(call take,libgridseal_count.a)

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
		$(INCLUDES) bench board check example
	shellcheck qemu run
