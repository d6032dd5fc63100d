/* Aravis's GigE Vision camera, showing a film in a loop.
 *
 *     gige_camera INTERFACE SERIAL FILM FPS LOST_SHARE
 *
 * The film is bare 16-bit frames of the size that the camera is set to. Which one is sent follows the wall clock, so
 * that several cameras agree. That instant's number is printed, and is in the first two pixels of the frame. */
#include <arv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static gchar *film;
static gsize film_bytes;
static double fps;

static void expose(ArvBuffer *buffer, void *unused, guint32 exposure_us, guint32 gain, ArvPixelFormat format) {
    size_t frame_bytes = 2 * arv_buffer_get_image_width(buffer) * arv_buffer_get_image_height(buffer);
    char *pixels = (char *)arv_buffer_get_data(buffer, NULL);
    guint32 instant = (guint64)(arv_buffer_get_timestamp(buffer) / 1e9 * fps + 0.05);
    memcpy(pixels, film + instant % (film_bytes / frame_bytes) * frame_bytes, frame_bytes);
    memcpy(pixels, &instant, sizeof instant);
    printf("%u\n", instant);
    fflush(stdout);
}

int main(int count, char **arguments) {
    if (count != 6 || !g_file_get_contents(arguments[3], &film, &film_bytes, NULL)) return 2;
    fps = atof(arguments[4]);
    ArvGvFakeCamera *camera = arv_gv_fake_camera_new(arguments[1], arguments[2]);
    arv_fake_camera_set_fill_pattern(arv_gv_fake_camera_get_fake_camera(camera), expose, NULL);
    g_object_set(camera, "gvsp-lost-ratio", atof(arguments[5]), NULL);
    pause();
}
