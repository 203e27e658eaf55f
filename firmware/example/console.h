/* The log, without a C library. */
#ifndef CONSOLE_H
#define CONSOLE_H

#include <stdint.h>

void console_text(const char *text);
/* Text, and the end of the line. */
void console_line(const char *text);
/* A line of text, a space and a number. */
void console_value(const char *text, uint64_t number);

#endif
