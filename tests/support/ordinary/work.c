// Does in the directory of its argument what a C program might, and prints the results.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <pwd.h>
#include <sched.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define SHOW(call) printf("%s: %d\n", #call, (long)(call) < 0 ? -errno : 0)
#define SHOW_CODE(call) printf("%s: %d\n", #call, call)

enum { OPENAT2 = 437, NO_SYMLINKS = 4, BENEATH = 8, IN_ROOT = 16 };

static int open2(int dir, const char *path, uint64_t flags, uint64_t mode, uint64_t resolve) {
    uint64_t how[] = {flags, mode, resolve};
    return syscall(OPENAT2, dir, path, how, sizeof how);
}

static void *tune_thread(void *unused) {
    cpu_set_t processors;
    struct sched_param priority = {0};
    SHOW_CODE(pthread_getaffinity_np(pthread_self(), sizeof processors, &processors));
    SHOW_CODE(pthread_setaffinity_np(pthread_self(), sizeof processors, &processors));
    SHOW_CODE(pthread_setschedparam(pthread_self(), SCHED_BATCH, &priority));
    SHOW(setpriority(PRIO_PROCESS, gettid(), 5));
    SHOW(open2(AT_FDCWD, "by-a-thread", O_CREAT | O_WRONLY, 0666, 0));
    return unused;
}

int main(int count, char **arguments) {
    setbuf(stdout, NULL);
    SHOW(chdir(arguments[count - 1]));
    puts(getpwuid(getuid())->pw_name);
    pthread_t thread;
    pthread_create(&thread, NULL, tune_thread, NULL);
    pthread_join(thread, NULL);
    if (fork() == 0) {
        SHOW(prlimit(getpid(), RLIMIT_NOFILE, &(struct rlimit){99, 99}, NULL));
        _exit(0);
    }
    SHOW(wait(NULL));
    SHOW_CODE(sem_open("/work", O_CREAT, 0600, 1) == SEM_FAILED);
    SHOW(sem_unlink("/work"));

    SHOW(mkdir("tree", 0750));
    SHOW(symlink("/file", "tree/link"));
    int tree = open2(AT_FDCWD, "tree", O_PATH | O_DIRECTORY | O_CLOEXEC, 0, BENEATH);
    printf("%d %d %d\n", tree, fcntl(tree, F_GETFD), fcntl(tree, F_GETFL));
    SHOW(fchmodat(tree, ".", 02750, 0));
    SHOW(write(open2(tree, "link", O_CREAT | O_WRONLY, 0666, IN_ROOT), "text", 4));
    SHOW(open2(tree, "link", O_RDONLY, 0, NO_SYMLINKS));
    SHOW(open2(tree, "..", O_RDONLY, 0, BENEATH));
    SHOW(open2(tree, "file", O_CREAT | O_EXCL, 0666, 0));
    SHOW(open2(tree, "file", O_RDONLY, 0666, 0));
    SHOW(open2(tree, NULL, O_RDONLY, 0, 0));
    SHOW(mkfifo("pipe", 0600));
    SHOW(open2(AT_FDCWD, "pipe", O_RDONLY | O_NONBLOCK, 0, 0));
    SHOW(waitpid(-1, NULL, __WALL));
    return 0;
}
