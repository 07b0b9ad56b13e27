/* A stand-in for Standa's libximc, with the types of its header. Moves end at once. */
#include <string.h>

typedef unsigned int uint;
typedef struct { char maker[5], maker_id[3], product[9]; uint major, minor, release; } information;
typedef struct { uint engine, driver; } entype;
typedef struct { uint volts, amps, speed, u_speed, flags; int backlash; uint microstep_mode, steps, peak; } engine;
typedef struct { uint pulses, type, flags, counts; } feedback;
typedef struct { uint fast, u_fast, slow, u_slow; int offset, u_offset; uint flags; } homing;
typedef struct { uint border_flags, switch_flags; int left, u_left, right, u_right; } edges;
typedef struct {
    uint state, command, power, encoder, windings;
    int steps, microsteps;
    long long encoder_counts;
    int speed, u_speed, amps, volts, usb_amps, usb_volts, temperature;
    uint flags, pins, free_space;
} status;

enum { DEVICE = 7, NO_DEVICE = -4 };

/* The tests read and write these. */
int is_open, next_result, steps, microsteps;
uint command, flags;

static int result(int device) {
    int planned = next_result;
    next_result = 0;
    return device == DEVICE && is_open ? planned : NO_DEVICE;
}

int open_device(const char *address) {
    if (strcmp(address, "xi-emu:///stand-in") != 0) return -1;
    is_open = 1;
    return DEVICE;
}

int close_device(int *device) {
    if (*device == DEVICE) is_open = 0;
    *device = -1;
    return 0;
}

#define QUERY(name, type, ...) \
    int name(int device, type *out) { *out = (type){__VA_ARGS__}; return result(device); }

QUERY(get_device_information, information, "XIMC", "SM", "XISM-USB", 2, 3, 5)
QUERY(get_serial_number, uint, 4000000000u)
QUERY(get_entype_settings, entype, 3, 2)
QUERY(get_engine_settings, engine, 1200, 500, 5000, 0, 0xF0, -50, 5, 200, 900)
QUERY(get_feedback_settings, feedback, 4000, 5, 0, 4000)
QUERY(get_home_settings, homing, 1000, 0, 20, 0, -500, 0, 0x72)
QUERY(get_edges_settings, edges, 7, 6, -8000, 0, 8000, 0)
QUERY(get_status, status, 0, command, 3, 0, 0x33, steps, microsteps, -(1LL << 40), -1, -1, -1, -1, -1, -1, -1, flags)

int get_firmware_version(int device, uint *major, uint *minor, uint *release) {
    *major = 4, *minor = 7, *release = 300;
    return result(device);
}

int command_move(int device, int to_steps, int to_microsteps) {
    command = 1, steps = to_steps, microsteps = to_microsteps;
    return result(device);
}

int command_home(int device) { command = 6, flags = 0x20, steps = 1234; return result(device); }
int command_zero(int device) { steps = microsteps = 0; return result(device); }
int command_stop(int device) { command = 5; return result(device); }
int command_sstp(int device) { command = 8; return result(device); }
