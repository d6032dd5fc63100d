/* Answers Video4Linux's calls as a FLIR Boson would, for a kernel that has no camera. It is loaded with LD_PRELOAD.
 *
 * The device is the ordinary file named by USB_DEVICE, which FFmpeg maps as it would a driver's buffers. It gives
 * 8-bit pictures unless it is asked for 16 bits. They come from USB_FILM, and stop while USB_DEVICE.unplugged exists. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/videodev2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { WIDTH = 320, HEIGHT = 258, FPS = 30, BUFFERS = 8, BUFFER_BYTES = 41 * 4096 };
static unsigned format = V4L2_PIX_FMT_GREY, next_buffer;

static int fail(int cause) {
    errno = cause;
    return -1;
}

static int is_camera(int file) {
    struct stat own, device;
    const char *path = getenv("USB_DEVICE");
    return path && !fstat(file, &own) && !stat(path, &device) && own.st_ino == device.st_ino && own.st_dev == device.st_dev;
}

static unsigned frame_bytes(void) { return WIDTH * HEIGHT * (format == V4L2_PIX_FMT_Y16 ? 2 : 1); }

static int describe(struct v4l2_pix_format *picture) {
    *picture = (struct v4l2_pix_format){WIDTH, HEIGHT, format, V4L2_FIELD_NONE, frame_bytes() / HEIGHT, frame_bytes()};
    return 0;
}

static int take_frame(int device, struct v4l2_buffer *buffer) {
    static char pixels[BUFFER_BYTES];
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    long instant = now.tv_sec * FPS + now.tv_nsec * FPS / 1000000000 + 1;
    struct timespec due = {instant / FPS, instant % FPS * 1000000000 / FPS + 1};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
    int film = open(getenv("USB_FILM"), O_RDONLY);
    long frames = lseek(film, 0, SEEK_END) / frame_bytes();
    long got = pread(film, pixels, frame_bytes(), instant % frames * frame_bytes());
    close(film);
    buffer->index = next_buffer++ % BUFFERS;
    buffer->bytesused = pwrite(device, pixels, got, buffer->index * BUFFER_BYTES);
    buffer->timestamp = (struct timeval){due.tv_sec, due.tv_nsec / 1000};
    return 0;
}

int ioctl(int file, unsigned long request, void *argument) {
    char unplugged[4096];
    if (!is_camera(file)) return syscall(SYS_ioctl, file, request, argument);
    snprintf(unplugged, sizeof unplugged, "%s.unplugged", getenv("USB_DEVICE"));
    if (!access(unplugged, F_OK)) return fail(ENODEV);
    struct v4l2_pix_format *picture = &((struct v4l2_format *)argument)->fmt.pix;
    struct v4l2_buffer *buffer = argument;
    switch ((unsigned)request) {
    case VIDIOC_QUERYCAP:
        *(struct v4l2_capability *)argument =
            (struct v4l2_capability){.card = "Boson", .capabilities = V4L2_CAP_VIDEO_CAPTURE | V4L2_CAP_STREAMING};
        return 0;
    case VIDIOC_G_FMT: return describe(picture);
    case VIDIOC_S_FMT:
        format = picture->pixelformat == V4L2_PIX_FMT_Y16 ? V4L2_PIX_FMT_Y16 : V4L2_PIX_FMT_GREY;
        return describe(picture);
    case VIDIOC_G_PARM:
        ((struct v4l2_streamparm *)argument)->parm.capture.timeperframe = (struct v4l2_fract){1, 2 * FPS}; /* untrue */
        return 0;
    case VIDIOC_REQBUFS:
        ((struct v4l2_requestbuffers *)argument)->count = BUFFERS;
        return ftruncate(file, BUFFERS * BUFFER_BYTES);
    case VIDIOC_QUERYBUF:
        buffer->length = BUFFER_BYTES;
        buffer->m.offset = buffer->index * BUFFER_BYTES;
        return 0;
    case VIDIOC_DQBUF: return take_frame(file, buffer);
    case VIDIOC_G_INPUT: *(int *)argument = 0; return 0;
    case VIDIOC_ENUMINPUT: case VIDIOC_S_INPUT: case VIDIOC_QBUF: case VIDIOC_STREAMON: case VIDIOC_STREAMOFF: return 0;
    default: return fail(ENOTTY);
    }
}
