/* The functions of qutools' tdcbase that labctl calls, with the vendor's types. */
#include "stand_in.h"

const char *TDC_perror(int code) {
    return code == 2 ? "No connection was established" : code == 10 ? "Parameter out of range" : "Error";
}
int TDC_init(int device) { return CALL("init", device); }
int TDC_deInit(void) { return CALL("deinit", 0); }
int TDC_getDevType(void) { return 0; }
int32_t TDC_getChannelCount(void) { return 9; }
int32_t TDC_checkFeatures(void) { return 0x40; }

int TDC_getTimebase(double *seconds) {
    int code = CALL("timebase", 0);
    *seconds = answers[0];
    return code;
}

int TDC_enableChannels(int32_t start, int32_t mask) { return CALL("enable", start, mask); }
int TDC_configureSignalConditioning(int32_t channel, int kind, int32_t edge, double volts) {
    return CALL("set_trigger", channel, kind, edge, volts);
}

int TDC_getSignalConditioning(int32_t channel, int32_t *edge, double *volts) {
    int code = answered(CALL("trigger", channel), edge);
    *volts = answers[1];
    return code;
}

int TDC_configureFilter(int32_t channel, int kind, int32_t mask) { return CALL("set_filter", channel, kind); }
int TDC_setChannelDelay(int32_t channel, int32_t ps) { return CALL("set_delay", channel, ps); }
int TDC_setExposureTime(int32_t ms) { return CALL("set_exposure", ms); }
int TDC_setTimestampBufferSize(int32_t size) { return CALL("set_buffer", size); }
int TDC_getDataLost(int32_t *lost) { return answered(CALL("lost", 0), lost); }

int TDC_getCoincCounters(int32_t *counters, int32_t *updates) {
    int code = answered(CALL("updates", 0), updates);
    memcpy(counters, arrays[0], 59 * sizeof *counters);
    return code;
}

int TDC_getLastTimestamps(int32_t reset, int64_t *times, uint8_t *channels, int32_t *found) {
    int code = answered(CALL("last_tags", reset), found);
    for (int32_t each = 0; each < *found; each++) {
        times[each] = ((const int64_t *)arrays[0])[each];
        channels[each] = (uint8_t)(((const uint16_t *)arrays[1])[each] - 1);
    }
    return code;
}
