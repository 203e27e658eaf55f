/* The board has megabytes. The Makefile gives the sizes of a small part, so what outgrows one does not link. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = flash_size
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = ram_size
}

ENTRY(reset)

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text .text.*) *(.rodata .rodata.*) . = ALIGN(4); } > FLASH

    /* The stack has all the RAM that is left. It comes first, so that an overflow cannot reach the variables. */
    .stack (NOLOAD) : {
        stack_bottom = .;
        . += (LENGTH(RAM) - SIZEOF(.data) - SIZEOF(.bss) - 8) & ~7;
        stack_top = .;
    } > RAM
    .data : { data_start = .; *(.data .data.*) . = ALIGN(8); data_end = .; } > RAM AT > FLASH
    data_image = LOADADDR(.data);
    .bss (NOLOAD) : { bss_start = .; *(.bss .bss.* COMMON) . = ALIGN(4); bss_end = .; } > RAM

    /DISCARD/ : { *(.ARM.exidx .ARM.exidx.* .ARM.extab.*) }
}
