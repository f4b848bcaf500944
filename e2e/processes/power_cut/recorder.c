// Preloaded into daemons. It appends each change to the files under TRACE_ROOT, and each sync, to
// TRACE_FILE, which trace.rs reads.
//
// If the file TRACE_FAIL exists, it holds a pattern. The next sync of a path that matches fails.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <limits.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum kind { CREATE_FILE, CREATE_FOLDER, REMOVE, RENAME, WRITE, RESIZE, SYNC, FAILED_SYNC };

struct target {
    char path[PATH_MAX];
    uint64_t inode;
};

static const char *root;
static int trace;
// Held from a change until its record, so that the trace has the true order.
static pthread_mutex_t order = PTHREAD_MUTEX_INITIALIZER;

__attribute__((constructor)) static void start(void) {
    root = getenv("TRACE_ROOT");
    int flags = O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC;
    trace = syscall(SYS_openat, AT_FDCWD, getenv("TRACE_FILE"), flags, 0600);
    if (!root || trace < 0) abort();
}

static int is_traced(const char *path) { return root && !strncmp(path, root, strlen(root)); }

static int of_fd(int fd, struct target *target) {
    struct stat status;
    if (fstat(fd, &status) || !status.st_nlink) return 0;
    if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode)) return 0;
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, target->path, PATH_MAX - 1);
    target->path[length < 0 ? 0 : length] = 0;
    target->inode = status.st_ino;
    return is_traced(target->path);
}

static int of_path(int folder, const char *path, struct target *target) {
    int fd = syscall(SYS_openat, folder, path, O_PATH | O_CLOEXEC);
    if (fd < 0) return 0;
    int found = of_fd(fd, target);
    close(fd);
    return found;
}

// One appending call, as several processes share the trace.
static void record(enum kind kind, struct target *target, uint64_t number, const void *data,
                   size_t length) {
    char *path = target->path + strlen(root);
    uint64_t head[] = {kind, target->inode, number, strlen(path), length};
    struct iovec parts[] = {{head, sizeof head}, {path, head[3]}, {(void *)data, length}};
    if (syscall(SYS_writev, trace, parts, 3) != (long)(sizeof head + head[3] + length)) abort();
}

static void lock(void) { pthread_mutex_lock(&order); }

static long unlock(long result) {
    pthread_mutex_unlock(&order);
    return result;
}

static int open_file(const char *path, int flags, va_list rest) {
    int mode = flags & O_CREAT ? va_arg(rest, int) : 0;
    struct target target;
    lock();
    int existed = !access(path, F_OK);
    int fd = syscall(SYS_openat, AT_FDCWD, path, flags, mode);
    if (fd >= 0 && (!existed || flags & O_TRUNC) && of_fd(fd, &target))
        record(existed ? RESIZE : CREATE_FILE, &target, 0, NULL, 0);
    return unlock(fd);
}

int open(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int fd = open_file(path, flags, rest);
    va_end(rest);
    return fd;
}

int mkdir(const char *path, mode_t mode) {
    struct target target;
    lock();
    int result = syscall(SYS_mkdirat, AT_FDCWD, path, mode);
    if (!result && of_path(AT_FDCWD, path, &target)) record(CREATE_FOLDER, &target, 0, NULL, 0);
    return unlock(result);
}

int unlinkat(int folder, const char *path, int flags) {
    struct target target;
    lock();
    int found = of_path(folder, path, &target);
    int result = syscall(SYS_unlinkat, folder, path, flags);
    if (!result && found) record(REMOVE, &target, 0, NULL, 0);
    return unlock(result);
}

int unlink(const char *path) { return unlinkat(AT_FDCWD, path, 0); }

int rmdir(const char *path) { return unlinkat(AT_FDCWD, path, AT_REMOVEDIR); }

int rename(const char *from, const char *to) {
    struct target target;
    lock();
    int result = syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, 0);
    if (!result && of_path(AT_FDCWD, to, &target)) record(RENAME, &target, 0, NULL, 0);
    return unlock(result);
}

ssize_t write(int fd, const void *data, size_t length) {
    struct target target;
    if (!of_fd(fd, &target)) return syscall(SYS_write, fd, data, length);
    lock();
    ssize_t done = syscall(SYS_write, fd, data, length);
    if (done > 0) record(WRITE, &target, lseek(fd, 0, SEEK_CUR) - done, data, done);
    return unlock(done);
}

ssize_t pwrite(int fd, const void *data, size_t length, off_t offset) {
    struct target target;
    lock();
    ssize_t done = syscall(SYS_pwrite64, fd, data, length, offset);
    if (done > 0 && of_fd(fd, &target)) record(WRITE, &target, offset, data, done);
    return unlock(done);
}

static int resized(int fd, int result) {
    struct target target;
    struct stat status;
    if (!result && of_fd(fd, &target) && !fstat(fd, &status))
        record(RESIZE, &target, status.st_size, NULL, 0);
    return unlock(result);
}

int ftruncate(int fd, off_t length) {
    lock();
    return resized(fd, syscall(SYS_ftruncate, fd, length));
}

int fallocate(int fd, int mode, off_t offset, off_t length) {
    lock();
    return resized(fd, syscall(SYS_fallocate, fd, mode, offset, length));
}

static int must_fail(const char *path) {
    char pattern[256] = {0};
    const char *name = getenv("TRACE_FAIL");
    int fd = syscall(SYS_openat, AT_FDCWD, name, O_RDONLY | O_CLOEXEC);
    if (fd < 0) return 0;
    int matches = read(fd, pattern, sizeof pattern - 1) > 0 && !fnmatch(pattern, path, 0);
    close(fd);
    return matches && !syscall(SYS_unlinkat, AT_FDCWD, name, 0);
}

// It covers only what was recorded before it began. The pause stands for the disk, so that an
// answer that does not wait for its sync comes first.
int fsync(int fd) {
    struct target target;
    struct stat before;
    if (!of_fd(fd, &target) || fstat(trace, &before)) return syscall(SYS_fsync, fd);
    usleep(1000);
    lock();
    int fails = must_fail(target.path);
    if (of_fd(fd, &target)) record(fails ? FAILED_SYNC : SYNC, &target, before.st_size, NULL, 0);
    errno = EIO;
    return unlock(-fails);
}

int fdatasync(int) __attribute__((alias("fsync")));
int open64(const char *, int, ...) __attribute__((alias("open")));
ssize_t pwrite64(int, const void *, size_t, off64_t) __attribute__((alias("pwrite")));
int ftruncate64(int, off64_t) __attribute__((alias("ftruncate")));
int fallocate64(int, int, off64_t, off64_t) __attribute__((alias("fallocate")));
