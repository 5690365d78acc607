/* The baselines: loops that only read, and do nothing with what they get.
 *
 *   baseline tcp PORT DEVICES           libmodbus, 100 registers from each device every second
 *   baseline flat PORT                  libmodbus, 100 registers from one device, flat out
 *   baseline rtu PATH BAUD              libmodbus on a serial port
 *   baseline bare PATH BAUD             read() and write(), with the silence by nanosleep
 *   baseline alike PATH                 libmodbus on look-alike requests; prints each wrong value
 */
#include <fcntl.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { REGISTERS = 100, MAX_DEVICES = 1000, ALIKE_COUNT = 4, ALIKE_STRIDE = 1000 };

static modbus_t *connected(modbus_t *link) {
    if (link == NULL || modbus_set_slave(link, 1) != 0 || modbus_connect(link) != 0) {
        perror("baseline: cannot connect");
        exit(1);
    }
    return link;
}

static void read_or_exit(modbus_t *link, int count) {
    uint16_t words[REGISTERS];
    if (modbus_read_registers(link, 0, count, words) != count) {
        perror("baseline: cannot read");
        exit(1);
    }
}

static void every_second(int port, int devices) {
    static modbus_t *links[MAX_DEVICES];
    struct timespec tick;
    for (int device = 0; device < devices && device < MAX_DEVICES; device++) {
        links[device] = connected(modbus_new_tcp("127.0.0.1", port));
    }
    clock_gettime(CLOCK_MONOTONIC, &tick);
    for (;;) {
        for (int device = 0; device < devices && device < MAX_DEVICES; device++) {
            read_or_exit(links[device], REGISTERS);
        }
        tick.tv_sec++;
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &tick, NULL);
    }
}

static void flat_out(modbus_t *link, int count) {
    for (;;) {
        read_or_exit(link, count);
    }
}

static void bare(const char *path, int baud) {
    const unsigned char request[] = {1, 3, 0, 0, 0, 1, 0x84, 0x0A};
    const struct timespec silence = {0, baud > 19200 ? 1750000 : 38500000000 / baud};
    unsigned char reply[7];
    int port = open(path, O_RDWR | O_NOCTTY);
    while (write(port, request, sizeof request) == sizeof request) {
        for (ssize_t got = 0, more; got < (ssize_t)sizeof reply; got += more) {
            if ((more = read(port, reply + got, sizeof reply - got)) <= 0) {
                return;
            }
        }
        nanosleep(&silence, NULL);
    }
}

static void look_alikes(modbus_t *link) {
    uint16_t words[ALIKE_COUNT];
    modbus_set_response_timeout(link, 0, 100000);
    modbus_set_byte_timeout(link, 0, 100000);
    for (int address = 0;; address = ALIKE_STRIDE - address) {
        if (modbus_read_registers(link, address, ALIKE_COUNT, words) != ALIKE_COUNT) {
            modbus_flush(link);
        } else {
            puts(words[0] == address ? "right" : "wrong");
        }
    }
}

int main(int count, char **args) {
    const char *mode = count > 2 ? args[1] : "";
    int number = count > 3 ? atoi(args[3]) : 0;
    if (strcmp(mode, "tcp") == 0) {
        every_second(atoi(args[2]), number);
    } else if (strcmp(mode, "flat") == 0) {
        flat_out(connected(modbus_new_tcp("127.0.0.1", atoi(args[2]))), REGISTERS);
    } else if (strcmp(mode, "rtu") == 0) {
        flat_out(connected(modbus_new_rtu(args[2], number, 'N', 8, 1)), 1);
    } else if (strcmp(mode, "bare") == 0 && number > 0) {
        bare(args[2], number);
    } else if (strcmp(mode, "alike") == 0) {
        look_alikes(connected(modbus_new_rtu(args[2], 115200, 'N', 8, 1)));
    }
    return 2;
}
