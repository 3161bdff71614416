/* A disk on which one kind of call hangs: a view of DIRECTORY, served over FUSE.
 *
 *     stall DIRECTORY MOUNTPOINT [FUSE OPTION]...
 *
 * Reads hang for as long as the file DIRECTORY.read exists; likewise .write, .stat and .close.
 */
#define FUSE_USE_VERSION 31
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

typedef struct fuse_file_info File;

static char top[PATH_MAX];
static int below;

static void stall(const char *call) {
    char flag[PATH_MAX + 16];
    snprintf(flag, sizeof flag, "%s.%s", top, call);
    while (access(flag, F_OK) == 0) usleep(20000);
}

static const char *inside(const char *path) { return path[1] ? path + 1 : "."; }

static int result(long value) { return value < 0 ? -errno : (int)value; }

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config) {
    config->attr_timeout = config->entry_timeout = 0;
    config->use_ino = config->hard_remove = config->nullpath_ok = config->direct_io = 1;
    return NULL;
}

static int on_getattr(const char *path, struct stat *out, File *file) {
    stall("stat");
    return result(file ? fstat(file->fh, out) : fstatat(below, inside(path), out, AT_SYMLINK_NOFOLLOW));
}

static int on_create(const char *path, mode_t mode, File *file) {
    int opened = openat(below, inside(path), file->flags, mode);
    file->fh = opened;
    return opened < 0 ? -errno : 0;
}

static int on_open(const char *path, File *file) { return on_create(path, 0, file); }

static int on_readdir(const char *path, void *out, fuse_fill_dir_t add, off_t offset, File *file, enum fuse_readdir_flags flags) {
    DIR *directory = fdopendir(openat(file->fh, ".", O_RDONLY));
    if (!directory) return -errno;
    for (struct dirent *entry; (entry = readdir(directory));) add(out, entry->d_name, NULL, 0, 0);
    return result(closedir(directory));
}

static int on_read(const char *path, char *out, size_t length, off_t offset, File *file) {
    stall("read");
    return result(pread(file->fh, out, length, offset));
}

static int on_write(const char *path, const char *in, size_t length, off_t offset, File *file) {
    stall("write");
    return result(pwrite(file->fh, in, length, offset));
}

static int on_flush(const char *path, File *file) {
    stall("close");
    return 0;
}

static int on_release(const char *path, File *file) { return result(close(file->fh)); }
static int on_mkdir(const char *path, mode_t mode) { return result(mkdirat(below, inside(path), mode)); }
static int on_unlink(const char *path) { return result(unlinkat(below, inside(path), 0)); }
static int on_rmdir(const char *path) { return result(unlinkat(below, inside(path), AT_REMOVEDIR)); }
static int on_statfs(const char *path, struct statvfs *out) { return result(fstatvfs(below, out)); }

static int on_rename(const char *from, const char *to, unsigned flags) {
    return result(renameat(below, inside(from), below, inside(to)));
}

int main(int count, char **arguments) {
    static const struct fuse_operations operations = {
        .init = on_init, .getattr = on_getattr, .statfs = on_statfs, .mkdir = on_mkdir, .rmdir = on_rmdir,
        .unlink = on_unlink, .rename = on_rename, .create = on_create, .open = on_open,
        .read = on_read, .write = on_write, .flush = on_flush, .release = on_release,
        .opendir = on_open, .readdir = on_readdir, .releasedir = on_release,
    };
    if (count < 3 || !realpath(arguments[1], top) || (below = open(top, O_DIRECTORY)) < 0) {
        fputs("usage: stall DIRECTORY MOUNTPOINT [FUSE OPTION]...\n", stderr);
        return 2;
    }
    return fuse_main(count - 1, arguments + 1, &operations, NULL);
}
