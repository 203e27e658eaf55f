/* For the profile `small` only. A panic aborts there, so nothing reads the unwinding tables. */
SECTIONS { /DISCARD/ : { *(.eh_frame) } } INSERT AFTER .text;
