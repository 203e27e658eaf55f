/* The board has megabytes. These are the sizes of a small part, so what outgrows one does not link. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = DEFINED(flash_size) ? flash_size : 128K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = DEFINED(ram_size) ? ram_size : 32K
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
