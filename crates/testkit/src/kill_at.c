/* Preloaded, kills the process just before its KILL_AT-th change to a file, whichever thread makes it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

static atomic_long steps;

static void step(void) {
    if (++steps == atol(getenv("KILL_AT")))
        kill(getpid(), SIGKILL);
}

static void step_if_file(int fd) {
    struct stat file;
    if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode))
        step();
}

int rename(const char *from, const char *to) {
    step();
    return REAL(rename)(from, to);
}

int unlink(const char *path) {
    step();
    return REAL(unlink)(path);
}

int unlinkat(int directory, const char *path, int flags) {
    step();
    return REAL(unlinkat)(directory, path, flags);
}

ssize_t write(int fd, const void *bytes, size_t count) {
    step_if_file(fd);
    return REAL(write)(fd, bytes, count);
}

ssize_t writev(int fd, const struct iovec *pieces, int count) {
    step_if_file(fd);
    return REAL(writev)(fd, pieces, count);
}

ssize_t pwrite64(int fd, const void *bytes, size_t count, off64_t offset) {
    step_if_file(fd);
    return REAL(pwrite64)(fd, bytes, count, offset);
}

/* A kill, unlike a power cut, loses nothing that is not synced, and hundreds of runs need not wait for the disk. */
int fsync(int fd) {
    return 0;
}
