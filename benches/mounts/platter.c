/* A spinning disk, as one file served over FUSE from memory. platters.py puts ext4 on it.
 *
 *     platter FILE GIB
 *
 * It has one head and takes requests in turn. A request waits for a seek unless it starts where
 * the last one ended, or so little further on that passing over the gap is quicker. There is no
 * cache and no reordering. The attribute user.counts of FILE says what has reached the disk.
 * Setting user.slowness to a number makes everything take that many times as long.
 */
#define FUSE_USE_VERSION 31
#include <errno.h>
#include <fuse.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

static const double SEEK = 0.010, FLUSH = 0.005, BYTES_A_SECOND = 120e6;

/* A request this soon after the last one counts as queued behind it, so late wake-ups do not add up. */
static const double QUEUED = 0.002;

static char *bytes;
static off_t size, head;
static double busy_until, slowness = 1;
static long reads, writes, seeks, read_bytes, written_bytes;

static void spend(double seconds) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    double now = t.tv_sec + t.tv_nsec / 1e9;
    busy_until = (now - busy_until < QUEUED ? busy_until : now) + seconds * slowness;
}

/* Called last, so that copying the bytes is part of a request's time and does not add to it. */
static int finish(int result) {
    struct timespec t = {(time_t)busy_until, (busy_until - (time_t)busy_until) * 1e9};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &t, NULL);
    return result;
}

static size_t pass_over(off_t offset, size_t length) {
    if (offset >= size) return 0;
    if ((off_t)length > size - offset) length = size - offset;
    double gap = (offset - head) / BYTES_A_SECOND;
    if (gap < 0 || gap > SEEK) gap = SEEK, seeks++;
    head = offset + length;
    spend(gap + length / BYTES_A_SECOND);
    return length;
}

static int on_read(const char *path, char *out, size_t length, off_t offset, struct fuse_file_info *file) {
    length = pass_over(offset, length);
    memcpy(out, bytes + offset, length);
    reads++, read_bytes += length;
    return finish(length);
}

static int on_write(const char *path, const char *in, size_t length, off_t offset, struct fuse_file_info *file) {
    length = pass_over(offset, length);
    memcpy(bytes + offset, in, length);
    writes++, written_bytes += length;
    return finish(length);
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *file) {
    spend(FLUSH);
    return finish(0);
}

static int on_open(const char *path, struct fuse_file_info *file) {
    file->direct_io = 1;
    return 0;
}

static int on_getattr(const char *path, struct stat *stat, struct fuse_file_info *file) {
    *stat = (struct stat){.st_mode = S_IFREG | 0600, .st_nlink = 1, .st_size = size};
    return 0;
}

static int on_getxattr(const char *path, const char *name, char *out, size_t room) {
    char text[200];
    if (strcmp(name, "user.counts")) return -ENODATA;
    size_t length = sprintf(text,
        "{\"reads\":%ld,\"writes\":%ld,\"seeks\":%ld,\"read_bytes\":%ld,\"written_bytes\":%ld}",
        reads, writes, seeks, read_bytes, written_bytes);
    if (room && room < length) return -ERANGE;
    if (room) memcpy(out, text, length);
    return length;
}

static int on_setxattr(const char *path, const char *name, const char *in, size_t length, int flags) {
    char text[32] = "";
    if (strcmp(name, "user.slowness") || length >= sizeof text) return -EINVAL;
    slowness = atof(memcpy(text, in, length));
    return 0;
}

int main(int argc, char **argv) {
    static const struct fuse_operations operations = {.read = on_read, .write = on_write,
        .fsync = on_fsync, .open = on_open, .getattr = on_getattr, .getxattr = on_getxattr,
        .setxattr = on_setxattr};
    if (argc != 3) return fputs("usage: platter FILE GIB\n", stderr), 2;
    size = atol(argv[2]) << 30;
    bytes = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (bytes == MAP_FAILED) return perror("platter"), 1;
    madvise(bytes, size, MADV_HUGEPAGE);
    char *arguments[] = {argv[0], "-s", argv[1]};
    return fuse_main(3, arguments, &operations, NULL);
}
