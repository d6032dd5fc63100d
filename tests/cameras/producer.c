/* A GenTL producer for the tests. Aravis speaks GigE Vision for it, as no vendor's producer can be installed here.
 * A process can open one camera. Timestamps are given as ticks, and their frequency only by the device. */
#include <arv.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SUCCESS = 0, NOT_IMPLEMENTED = -1003, ACCESS_DENIED = -1005, IO = -1010, TIMEOUT = -1011, TOO_SMALL = -1016 };
enum { STRING = 1, INT32 = 5, UINT32 = 6, UINT64 = 8, PTR = 10, BOOL8 = 11, SIZET = 12 }; /* GenTL's data types */
enum { SYSTEM = 1, INTERFACE, DEVICE, REMOTE_PORT, STREAM, NEW_BUFFER_EVENT };             /* our handles */
#define HANDLE(kind) ((void *)(intptr_t)(kind))

typedef struct { int32_t *type; void *value; size_t *size; } Answer;
typedef struct { ArvBuffer *aravis; void *memory, *private; size_t size; } Slot;
#define QUERY int32_t command, int32_t *type, void *value, size_t *size
#define ANSWER ((Answer){type, value, size})

static ArvDevice *camera;
static ArvStream *receiver;
static char *camera_id, cause[256];

static const char NO_FEATURES[] =
    "<RegisterDescription xmlns='http://www.genicam.org/GenApi/Version_1_1' VendorName='Tests' ModelName='Module'"
    " StandardNameSpace='GEV' MajorVersion='1' MinorVersion='0' SubMinorVersion='0' SchemaMajorVersion='1'"
    " SchemaMinorVersion='1' SchemaSubMinorVersion='0' ProductGuid='7b1e0c52-0000-4000-8000-000000000001'"
    " VersionGuid='7b1e0c52-0000-4000-8000-000000000002'><Category Name='Root'/><Port Name='Device'/>"
    "</RegisterDescription>";

/* With no room for the value, the caller asks only for its size. */
static int give(Answer answer, int32_t type, const void *value, size_t size) {
    if (answer.value && *answer.size < size) return TOO_SMALL;
    if (answer.value) memcpy(answer.value, value, size);
    if (answer.type) *answer.type = type;
    *answer.size = size;
    return SUCCESS;
}

static int give_text(Answer answer, const char *text) { return give(answer, STRING, text, strlen(text) + 1); }

static int give_number(Answer answer, int32_t type, uint64_t number) { /* on a little-endian machine */
    return give(answer, type, &number, type == BOOL8 ? 1 : type == INT32 || type == UINT32 ? 4 : 8);
}

static int status_of(GError *error) {
    if (!error) return SUCCESS;
    snprintf(cause, sizeof cause, "%s", error->message);
    g_error_free(error);
    return IO;
}

static int opened(void **handle, int kind) {
    *handle = HANDLE(kind);
    return SUCCESS;
}

static int just_one(uint32_t *count) {
    *count = 1;
    return SUCCESS;
}

/* The library and its one system */
int GCGetLastError(int32_t *code, char *text, size_t *size) {
    *code = IO;
    return give_text((Answer){NULL, text, size}, cause);
}

int GCGetInfo(QUERY) {
    switch (command) {
    case 4: return give_text(ANSWER, "GEV");
    case 8: return give_number(ANSWER, INT32, 0);   /* ASCII */
    case 9: return give_number(ANSWER, UINT32, 1);  /* GenTL 1.5 */
    case 10: return give_number(ANSWER, UINT32, 5);
    default: return give_text(ANSWER, "Aravis");
    }
}

int TLOpen(void **system) {
    arv_disable_interface("USB3Vision");
    return opened(system, SYSTEM);
}

int TLGetInfo(void *system, QUERY) { return GCGetInfo(command, type, value, size); }
int TLGetNumInterfaces(void *system, uint32_t *count) { return just_one(count); }
int TLGetInterfaceID(void *system, uint32_t index, char *id, size_t *size) { return give_text((Answer){NULL, id, size}, "GEV"); }
int TLGetInterfaceInfo(void *system, const char *id, QUERY) { return give_text(ANSWER, "GEV"); }
int TLOpenInterface(void *system, const char *id, void **interface) { return opened(interface, INTERFACE); }

int TLUpdateInterfaceList(void *system, uint8_t *changed, uint64_t timeout_ms) {
    if (changed) *changed = TRUE;
    return SUCCESS;
}

/* Discovery */
int IFGetInfo(void *interface, QUERY) { return give_text(ANSWER, "GEV"); }

int IFUpdateDeviceList(void *interface, uint8_t *changed, uint64_t timeout_ms) {
    arv_update_device_list();
    return TLUpdateInterfaceList(NULL, changed, timeout_ms);
}

int IFGetNumDevices(void *interface, uint32_t *count) {
    *count = arv_get_n_devices();
    return SUCCESS;
}

int IFGetDeviceID(void *interface, uint32_t index, char *id, size_t *size) {
    return give_text((Answer){NULL, id, size}, arv_get_device_id(index));
}

int IFGetDeviceInfo(void *interface, const char *id, QUERY) {
    unsigned index = 0;
    while (index < arv_get_n_devices() && strcmp(arv_get_device_id(index), id)) index++;
    if (index == arv_get_n_devices()) return NOT_IMPLEMENTED;
    const char *texts[] = {id, arv_get_device_vendor(index), arv_get_device_model(index), "GEV", id, NULL, NULL,
                           arv_get_device_serial_nbr(index)};
    if (command == 9) return give_number(ANSWER, UINT64, 1000000000); /* ticks a second */
    return command < 8 && texts[command] ? give_text(ANSWER, texts[command]) : NOT_IMPLEMENTED;
}

/* The camera and its registers */
int DevClose(void *device) {
    g_clear_object(&camera);
    return SUCCESS;
}

int IFOpenDevice(void *interface, const char *id, int32_t access, void **device) {
    GError *error = NULL;
    camera = arv_open_device(id, &error);
    if (!camera) return status_of(error);
    if (!arv_gv_device_is_controller(ARV_GV_DEVICE(camera))) {
        DevClose(NULL);
        strcpy(cause, "it is in use");
        return ACCESS_DENIED;
    }
    arv_gv_device_set_packet_size_adjustment(ARV_GV_DEVICE(camera), ARV_GV_PACKET_SIZE_ADJUSTMENT_NEVER);
    arv_gv_device_set_stream_options(ARV_GV_DEVICE(camera), ARV_GV_STREAM_OPTION_PACKET_SOCKET_DISABLED);
    camera_id = g_strdup(id);
    return opened(device, DEVICE);
}

int DevGetInfo(void *device, QUERY) { return IFGetDeviceInfo(NULL, camera_id, command, type, value, size); }
int DevGetPort(void *device, void **port) { return opened(port, REMOTE_PORT); }
int GCGetNumPortURLs(void *port, uint32_t *count) { return just_one(count); }

int GCGetPortInfo(void *port, QUERY) {
    switch (command) {
    case 6: case 7: case 8: return give_number(ANSWER, BOOL8, TRUE); /* big endian, readable and writable */
    case 5: case 9: case 10: return give_number(ANSWER, BOOL8, FALSE);
    default: return give_text(ANSWER, "Device");
    }
}

int GCReadPort(void *port, uint64_t address, void *memory, size_t *size) {
    GError *error = NULL;
    if (port == HANDLE(REMOTE_PORT)) arv_device_read_memory(camera, address, *size, memory, &error);
    else strncpy(memory, NO_FEATURES + address, *size);
    return status_of(error);
}

int GCWritePort(void *port, uint64_t address, void *memory, size_t *size) {
    GError *error = NULL;
    arv_device_write_memory(camera, address, *size, memory, &error);
    return status_of(error);
}

int GCGetPortURLInfo(void *port, uint32_t index, QUERY) {
    enum { FIRST_URL = 0x200, URL_BYTES = 512 }; /* among GigE Vision's bootstrap registers */
    char url[URL_BYTES + 1] = "";
    size_t length = URL_BYTES;
    if (command != 0) return NOT_IMPLEMENTED;
    if (port != HANDLE(REMOTE_PORT)) snprintf(url, length, "local:module.xml;0;%zx", sizeof NO_FEATURES - 1);
    else if (GCReadPort(port, FIRST_URL, url, &length) != SUCCESS) return IO;
    return give_text(ANSWER, url);
}

/* The stream of frames */
int DevGetNumDataStreams(void *device, uint32_t *count) { return just_one(count); }
int DevGetDataStreamID(void *device, uint32_t index, char *id, size_t *size) { return give_text((Answer){NULL, id, size}, "GVSP"); }
int DevOpenDataStream(void *device, const char *id, void **stream) { return opened(stream, STREAM); }

int DSGetInfo(void *stream, QUERY) {
    switch (command) {
    case 0: return give_text(ANSWER, "GVSP");
    case 8: return give_number(ANSWER, BOOL8, receiver != NULL); /* is grabbing */
    case 9: return give_number(ANSWER, BOOL8, FALSE);            /* defines the payload's size */
    case 12: return give_number(ANSWER, SIZET, 1);               /* the fewest buffers */
    default: return NOT_IMPLEMENTED;
    }
}

int DSAnnounceBuffer(void *stream, void *memory, size_t size, void *private, Slot **announced) {
    Slot *slot = *announced = g_new(Slot, 1);
    *slot = (Slot){arv_buffer_new_full(size, memory, slot, NULL), memory, private, size};
    return SUCCESS;
}

int DSRevokeBuffer(void *stream, Slot *slot, void **memory, void **private) {
    if (memory) *memory = slot->memory;
    if (private) *private = slot->private;
    return SUCCESS;
}

int DSQueueBuffer(void *stream, Slot *slot) {
    GError *error = NULL;
    if (!receiver && (receiver = arv_device_create_stream(camera, NULL, NULL, &error)))
        g_object_set(receiver, "socket-buffer-size", 16 << 20, "socket-buffer", ARV_GV_STREAM_SOCKET_BUFFER_FIXED, NULL);
    if (receiver) arv_stream_push_buffer(receiver, g_object_ref(slot->aravis));
    return status_of(error);
}

int DSStopAcquisition(void *stream, int32_t flags) {
    g_clear_object(&receiver);
    return SUCCESS;
}

int DSGetBufferInfo(void *stream, Slot *slot, QUERY) {
    ArvBuffer *frame = slot->aravis;
    switch (command) {
    case 0: return give_number(ANSWER, PTR, (uintptr_t)slot->memory);
    case 2: return give_number(ANSWER, PTR, (uintptr_t)slot->private);
    case 1: case 9: case 27: return give_number(ANSWER, SIZET, slot->size);
    case 3: return give_number(ANSWER, UINT64, arv_buffer_get_timestamp(frame));
    case 7: return give_number(ANSWER, BOOL8, arv_buffer_get_status(frame) != ARV_BUFFER_STATUS_SUCCESS);
    case 10: return give_number(ANSWER, SIZET, arv_buffer_get_image_width(frame));
    case 11: return give_number(ANSWER, SIZET, arv_buffer_get_image_height(frame));
    case 16: return give_number(ANSWER, UINT64, arv_buffer_get_frame_id(frame));
    case 19: return give_number(ANSWER, SIZET, 1); /* an image */
    case 20: return give_number(ANSWER, UINT64, arv_buffer_get_image_pixel_format(frame));
    default: return NOT_IMPLEMENTED;
    }
}

int GCRegisterEvent(void *module, int32_t kind, void **event) {
    return module == HANDLE(STREAM) && kind == 1 ? opened(event, NEW_BUFFER_EVENT) : NOT_IMPLEMENTED;
}

typedef struct { Slot *slot; void *private; } NewBuffer;

int EventGetInfo(void *event, QUERY) {
    if (command == 0) return give_number(ANSWER, INT32, 1);
    return command >= 3 ? give_number(ANSWER, SIZET, sizeof(NewBuffer)) : NOT_IMPLEMENTED;
}

int EventGetData(void *event, NewBuffer *data, size_t *size, uint64_t timeout_ms) {
    ArvBuffer *frame = receiver ? arv_stream_timeout_pop_buffer(receiver, 1000 * timeout_ms) : NULL;
    if (!frame) return TIMEOUT;
    Slot *slot = (Slot *)arv_buffer_get_user_data(frame);
    g_object_unref(frame);
    *data = (NewBuffer){slot, slot->private};
    *size = sizeof *data;
    return SUCCESS;
}

/* A consumer looks every function of the standard up. */
#define RETURNS(status, name) int name(void) { return status; }
RETURNS(SUCCESS, GCInitLib) RETURNS(SUCCESS, GCCloseLib) RETURNS(SUCCESS, GCUnregisterEvent)
RETURNS(SUCCESS, TLClose) RETURNS(SUCCESS, IFClose) RETURNS(SUCCESS, EventFlush) RETURNS(SUCCESS, EventKill)
RETURNS(SUCCESS, DSStartAcquisition) RETURNS(SUCCESS, DSFlushQueue) RETURNS(SUCCESS, DSClose)
RETURNS(NOT_IMPLEMENTED, GCGetPortURL) RETURNS(NOT_IMPLEMENTED, GCReadPortStacked)
RETURNS(NOT_IMPLEMENTED, GCWritePortStacked) RETURNS(NOT_IMPLEMENTED, IFGetParentTL)
RETURNS(NOT_IMPLEMENTED, DevGetParentIF) RETURNS(NOT_IMPLEMENTED, EventGetDataInfo)
RETURNS(NOT_IMPLEMENTED, DSGetParentDev) RETURNS(NOT_IMPLEMENTED, DSAllocAndAnnounceBuffer)
RETURNS(NOT_IMPLEMENTED, DSGetBufferID) RETURNS(NOT_IMPLEMENTED, DSGetBufferChunkData)
RETURNS(NOT_IMPLEMENTED, DSGetNumBufferParts) RETURNS(NOT_IMPLEMENTED, DSGetBufferPartInfo)
