/* Three CMSDK UARTs. Each holds one byte, and QEMU keeps the next until that is taken. A real UART
 * would lose it, and needs an interrupt or DMA that fills a buffer. */
#include "mps2.h"

#define BAUD 115200u

#define UART(port, offset) REGISTER(0x40004000u + 0x1000u * (port) + (offset))
#define DATA(port) UART(port, 0x00u)
#define STATE(port) UART(port, 0x04u)
#define CONTROL(port) UART(port, 0x08u)
#define CLEAR_INTERRUPT(port) UART(port, 0x0cu)
#define DIVIDER(port) UART(port, 0x10u)

#define TX 1u
#define RX 2u
#define RX_INTERRUPT_ENABLE 8u
#define RX_IRQ(port) (1u << 2 * (port))

void uart_start(void)
{
    for (unsigned port = 0; port < BOARD_PORTS; port++) {
        DIVIDER(port) = CLOCK_HZ / BAUD;
        CONTROL(port) = TX | RX | RX_INTERRUPT_ENABLE;
        NVIC_ENABLE = RX_IRQ(port);
        /* Only a read tells QEMU that there is room for what came before the start. */
        if (!(STATE(port) & RX))
            (void)DATA(port);
    }
}

bool uart_arm(unsigned ports)
{
    for (unsigned port = 0; port < BOARD_PORTS; port++) {
        CLEAR_INTERRUPT(port) = RX;
        NVIC_CLEAR_PENDING = RX_IRQ(port);
        if ((ports & 1u << port) && (STATE(port) & RX))
            return false;
    }
    return true;
}

bool board_receive(enum board_port port, uint8_t *byte)
{
    if (!(STATE(port) & RX))
        return false;
    *byte = (uint8_t)DATA(port);
    return true;
}

void board_send(enum board_port port, const uint8_t *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        while (STATE(port) & TX) {
        }
        DATA(port) = bytes[i];
    }
}
