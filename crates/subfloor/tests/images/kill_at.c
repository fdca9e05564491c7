/* Preloaded, kills the process just before its KILL_AT-th change to a file, whichever thread makes it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

static atomic_long steps;

static void step(void) {
    if (++steps == atol(getenv("KILL_AT")))
        kill(getpid(), SIGKILL);
}

int rename(const char *from, const char *to) {
    step();
    return REAL(rename)(from, to);
}

int unlink(const char *path) {
    step();
    return REAL(unlink)(path);
}

ssize_t write(int fd, const void *bytes, size_t count) {
    struct stat file;
    if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode))
        step();
    return REAL(write)(fd, bytes, count);
}

/* A kill, unlike a power cut, loses nothing that is not synced, and hundreds of runs need not wait for the disk. */
int fsync(int fd) {
    return 0;
}
