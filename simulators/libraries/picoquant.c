/* The functions of PicoQuant's MHLib and HHLib that labctl calls, with the vendor's types. */
#include <stdio.h>

#include "stand_in.h"

/* The real library may use all of a text's room, so a stand-in must. */
static int fill(char *place, size_t room, const char *text) {
    strncpy(place, text, room);
    return 0;
}

static int open_device(int index, char *serial) {
    int code = CALL("open_device", index);
    memset(serial, 0, 8);
    if (code == 0) snprintf(serial, 8, "%d", (int)answers[0]);
    return code;
}

static int read_fifo(int index, unsigned int *buffer, int room, int *found) {
    int code = answered(CALL("read_fifo", index, room), found);
    if (code < 0) return code;
    buffer[room - 1] = 0xFFFFFFFF;
    if (*found) memcpy(buffer, arrays[0], *found * sizeof *buffer);
    return 0;
}

#define FAMILY(P, MODEL, MODEL_ROOM)                                                                       \
    int P##GetLibraryVersion(char *text) {                                                                 \
        CALL("version", 0);                                                                                \
        return snprintf(text, 8, "%.1f", answers[0]) < 0;                                                  \
    }                                                                                                      \
    int P##GetErrorString(char *text, int code) {                                                          \
        return fill(text, 40, code == -2 ? "DEVICE_BUSY" : code == -17 ? "INVALID_ARGUMENT" : "USB_FAIL"); \
    }                                                                                                      \
    int P##OpenDevice(int index, char *serial) { return open_device(index, serial); }                      \
    int P##CloseDevice(int index) { return CALL("close_device", index); }                                  \
    int P##Initialize(int index, int mode, int clock) { return CALL("initialize", index, mode, clock); }   \
    int P##GetHardwareInfo(int index, char *model, char *part, char *version) {                            \
        return fill(model, MODEL_ROOM, MODEL) + fill(part, 8, "930000") + fill(version, 8, "2.0");         \
    }                                                                                                      \
    int P##GetNumOfInputChannels(int index, int *count) { return answered(CALL("inputs", index), count); } \
    int P##GetBaseResolution(int index, double *tick_ps, int *steps) {                                     \
        int code = CALL("resolution", index);                                                              \
        *tick_ps = answers[0], *steps = 24;                                                                \
        return code;                                                                                       \
    }                                                                                                      \
    int P##SetSyncDiv(int index, int divider) { return CALL("set_divider", index, divider); }              \
    int P##SetSyncChannelOffset(int index, int ps) { return CALL("set_offset", index, -1, ps); }           \
    int P##SetInputChannelOffset(int index, int input, int ps) {                                           \
        return input < 0 ? -17 : CALL("set_offset", index, input, ps);                                     \
    }                                                                                                      \
    int P##SetInputChannelEnable(int index, int input, int on) { return CALL("enable", index, input, on); }\
    int P##StartMeas(int index, int ms) { return CALL("start", index, ms); }                               \
    int P##StopMeas(int index) { return CALL("stop", index); }                                             \
    int P##CTCStatus(int index, int *ended) { return answered(CALL("ended", index), ended); }              \
    int P##GetFlags(int index, int *flags) { return answered(CALL("flags", index), flags); }

FAMILY(MH_, "MultiHarp 150", 24)
int MH_SetSyncChannelEnable(int index, int on) { return CALL("enable_sync", index, on); }
int MH_SetSyncEdgeTrg(int index, int mv, int edge) { return CALL("set_trigger", index, -1, mv, edge); }
int MH_SetInputEdgeTrg(int index, int input, int mv, int edge) {
    return input < 0 ? -17 : CALL("set_trigger", index, input, mv, edge);
}
int MH_ReadFiFo(int index, unsigned int *buffer, int *found) { return read_fifo(index, buffer, 1048576, found); }

FAMILY(HH_, "HydraHarp 400", 16)
int HH_Calibrate(int index) { return CALL("calibrate", index); }
int HH_SetSyncCFD(int index, int mv, int zero_mv) { return CALL("set_trigger", index, -1, mv, zero_mv); }
int HH_SetInputCFD(int index, int input, int mv, int zero_mv) {
    return input < 0 ? -17 : CALL("set_trigger", index, input, mv, zero_mv);
}
int HH_ReadFiFo(int index, unsigned int *buffer, int room, int *found) {
    return room < 128 || room > 131072 || room % 128 ? -17 : read_fifo(index, buffer, room, found);
}
