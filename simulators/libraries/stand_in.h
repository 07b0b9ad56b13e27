/* How a stand-in's functions reach the emulator behind them, which is written in Python. */
#include <stdint.h>
#include <string.h>

typedef int (*Emulator)(const char *call, const double *arguments, double *answers);

static Emulator emulator;
static double answers[2];
static const void *arrays[2];

void attach(Emulator behind) { emulator = behind; }
void hand_over(const void *first, const void *second) { arrays[0] = first, arrays[1] = second; }

#define CALL(call, ...) emulator(call, (double[4]){__VA_ARGS__}, answers)

/* Stores the first answer of a call, and passes on its error code. */
static int answered(int code, int32_t *place) {
    *place = (int32_t)answers[0];
    return code;
}
