/* Makes the system calls that no shell can. The first argument chooses which. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static char **words;

static int failed(void) {
    printf("%s\n", strerrorname_np(errno));
    return 126;
}

static void start(void *(*work)(void *)) {
    pthread_t thread;
    /* pthread_create fails while another thread is in an exec, so retry. */
    while (pthread_create(&thread, NULL, work, NULL) != 0) sched_yield();
}

#ifdef __x86_64__
/* An exec by the i386 or x32 convention, with rubbish in the upper halves of the registers. */
static int exec_32(int x32) {
    char *low = mmap(NULL, 1 << 16, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
    uint32_t *argv = (uint32_t *)low;
    char *text = low + 4096;
    for (int i = 0; words[i]; i++) {
        argv[i] = (uintptr_t)text;
        text = stpcpy(text, words[i]) + 1;
    }
    long rubbish = 0x7fL << 32, result;
    if (x32) {
        syscall(0x40000000 | 520, argv[0], argv, 0);
    } else {
        __asm__ volatile("int $0x80" : "=a"(result) : "a"(11), "b"(argv[0] | rubbish), "c"((long)argv | rubbish), "d"(0) : "memory");
        errno = -(int)result;
    }
    return failed();
}
#endif

static volatile char *flipped;
static volatile int flipping;

static void *flip(void *unused) {
    for (flipping = 1;;) *flipped ^= 1;
    return unused;
}

/* race TRIES WORD COMMAND...: a second thread keeps changing the last character of that word
 * between 0 and 1. The command must exit with 0 for the one and with 1 for the other. */
static int race(char **argv, char *byte) {
    int ran[3] = {0}, status;
    flipped = byte;
    for (int tries = atoi(words[0]); tries > 0; tries--) {
        if (fork() == 0) {
            close(2);
            start(flip);
            while (!flipping) sched_yield();
            execv(argv[0], argv);
            _exit(126);
        }
        while (wait(&status) < 0) {}
        ran[WIFEXITED(status) && WEXITSTATUS(status) < 2 ? WEXITSTATUS(status) : 2]++;
    }
    printf("{\"permitted\": %d, \"denied\": %d, \"stopped\": %d}\n", ran[0], ran[1], ran[2]);
    return 0;
}

static int race_word(void) {
    char *word = words[2 + atoi(words[1])];
    return race(words + 2, word + strlen(word) - 1);
}

/* race-environment TRIES COMMAND...: the same between PS1, which sudo passes, and PS0. */
static int race_environment(void) {
    static char entry[] = "PS1=x", *only[] = {entry, NULL};
    environ = only;
    return race(words + 1, entry + 2);
}

/* self HOW: waits for a line, and then starts itself again: by /proc/self/exe, from a sealed copy,
 * or from a mount that is attached nowhere. Container runtimes do the last two. */
static int start_self(void) {
    char *argv[] = {"exe", "again-done", NULL};
    int file = open("/proc/self/exe", O_RDONLY);
    if (puts("waiting") < 0 || fflush(stdout) || getchar() < 0) return 2;
    if (!strcmp(words[0], "copy")) {
        int copy = memfd_create("cloned:/proc/self/exe", MFD_ALLOW_SEALING);
        sendfile(copy, file, NULL, 1 << 30);
        if (words[1] && write(copy, "", 1) != 1) return 2;
        fcntl(copy, F_ADD_SEALS, F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE);
        fexecve(copy, argv, environ);
    } else if (!strcmp(words[0], "mount")) {
        fexecve(syscall(SYS_open_tree, file, "", AT_EMPTY_PATH | 1 /* OPEN_TREE_CLONE */), argv, environ);
    } else {
        execv("/proc/self/exe", argv);
    }
    return failed();
}

static void *exec_words(void *unused) {
    execv(words[0], words);
    exit(failed());
    return unused;
}

static void *spawn_often(void *unused) {
    for (int i = 0; i < 25; i++) {
        pid_t child;
        int status;
        if (posix_spawn(&child, words[0], NULL, NULL, words, environ) != 0) exit(1);
        if (waitpid(child, &status, 0) != child || status != 0) exit(1);
    }
    return unused;
}

static void note_signal(int number) {
    (void)number;
    if (write(1, "signal\n", 7) != 7) abort();
}

static long load_filter(struct sock_filter *program, size_t count, unsigned flags) {
    struct sock_fprog description = {count, program};
    return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &description);
}

/* Makes `call` fail with `error` if one of its arguments, masked by `mask`, equals `value`. */
static void take_away(int call, int argument, unsigned mask, unsigned value, int error) {
    struct sock_filter program[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 4),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * argument),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, mask),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    if (load_filter(program, sizeof program / sizeof *program, 0) != 0) abort();
}

/* without FEATURE COMMAND...: runs the command as if the kernel lacked the feature. */
static int without(void) {
    if (!strcmp(words[0], "ptrace")) take_away(SYS_ptrace, 0, 0, 0, EPERM);
    if (!strcmp(words[0], "process_vm_readv")) take_away(SYS_process_vm_readv, 0, 0, 0, ENOSYS);
    if (!strcmp(words[0], "landlock")) take_away(444, 0, 0, 0, ENOSYS);
    if (!strcmp(words[0], "anything-after-5.10")) {
        take_away(SYS_seccomp, 1, 1 << 5, 1 << 5, EINVAL);  /* WAIT_KILLABLE_RECV */
        take_away(SYS_ioctl, 1, ~0u, 0x40082104, EINVAL);   /* NOTIF_SET_FLAGS */
        take_away(SYS_getsockopt, 2, ~0u, 77, ENOPROTOOPT); /* SO_PEERPIDFD */
        take_away(444, 0, 0, 0, ENOSYS);                    /* Landlock */
    }
    execvp(words[1], words + 1);
    return failed();
}

static int escapes(void) {
    struct sock_filter allow[] = {BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
#define TRY(name, call) printf("%s=%s ", name, (call) < 0 ? strerrorname_np(errno) : "ok")
    TRY("listener", load_filter(allow, 1, SECCOMP_FILTER_FLAG_NEW_LISTENER));
    TRY("filter", load_filter(allow, 1, 0));
    TRY("process_vm_writev", syscall(SYS_process_vm_writev, getpid(), 0, 0, 0, 0, 0));
    TRY("pidfd_getfd", syscall(SYS_pidfd_getfd, syscall(SYS_pidfd_open, getpid(), 0), 1, 0));
    TRY("userfaultfd", syscall(SYS_userfaultfd, 1));
    TRY("ptrace", syscall(SYS_ptrace, 0, 0, 0, 0));
    return 0;
}

/* Notes its progress in /tmp/started, and runs until /tmp/release exists. */
static int linger(void) {
    int progress = open("/tmp/started", O_WRONLY | O_CREAT, 0666);
    dprintf(progress, "started\n");
    while (access("/tmp/release", F_OK) != 0) usleep(10000);
    return dprintf(progress, "finished\n") < 0;
}

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000L + time.tv_nsec / 1000;
}

static void do_nothing(int number) { (void)number; }

static void handle_children(void) { sigaction(SIGCHLD, &(struct sigaction){.sa_handler = do_nothing}, NULL); }

/* Forks a child that sends this process SIGCHLD, again and again, while the pipe is open. */
static void be_signalled(void) {
    int ends[2];
    pid_t parent = getpid();
    char byte;
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0) abort();
    if (fork() != 0) return;
    for (close(ends[1]); read(ends[0], &byte, 1) != 0; usleep(20)) kill(parent, SIGCHLD);
    _exit(0);
}

/* A read that only a signal can end. */
static int interrupted_read(void) {
    int ends[2];
    char byte;
    handle_children();
    be_signalled();
    return pipe(ends) != 0 || read(ends[0], &byte, 1) >= 0 || failed() != 126;
}

/* soak LOGIN COUNT: makes execs, a tenth of them denied, and disturbs some in mid-request. Prints
 * for each: its name, whether it is denied, the disturbance, the wait status, start and end. */
static int soak(void) {
    static const struct { const char *name; int signal; } ways[] = {
        {"kill", SIGKILL}, {"stop", SIGSTOP}, {"ignored", SIGWINCH}, {"restarting", SIGURG}, {"interrupting", SIGCHLD}};
    sigaction(SIGURG, &(struct sigaction){.sa_handler = do_nothing, .sa_flags = SA_RESTART}, NULL);
    srand(atoi(words[0]));
    for (int i = 0; i < atoi(words[1]); i++) {
        char name[64];
        snprintf(name, sizeof name, "/tmp/ran/%s-%d", words[0], i);
        int denied = rand() % 10 == 0, way = rand() % 20, status;
        long began = now();
        pid_t child = fork();
        if (child == 0) {
            close(2);
            handle_children();
            const char *program = denied ? "/usr/local/bin/forbidden" : "/usr/bin/true";
            execl(program, program, name, NULL);
            _exit(errno == EINTR ? 100 : 126);
        }
        if (way < 5) {
            usleep(rand() % (1 << rand() % 18));
            kill(child, ways[way].signal);
            if (ways[way].signal == SIGSTOP) usleep(rand() % 5000), kill(child, SIGCONT);
        }
        waitpid(child, &status, 0);
        printf("%s %d %s %d %ld %ld\n", name, denied, way < 5 ? ways[way].name : "none", status, began, now());
        /* During an outage denials are instant, so slow down or they would use up COUNT. */
        if (!denied && WEXITSTATUS(status) == 126) usleep(300000);
    }
    return 0;
}

/* Imitates the answer by which the wrapper's filter shows that a process is supervised. */
static void fake_marker(void) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[0])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 0x53575250, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | 3917),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {sizeof code / sizeof *code, code};
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0) return;
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program);
}

/* Replaces the auxv that /proc shows. The kernel ignores the upper halves of both numbers. */
static void replace_auxv(void) {
    static __u64 auxv[] = {AT_PAGESZ, 4096, AT_NULL, 0};
    __u64 low = (uintptr_t)sbrk(0), high = 1ULL << 32;
    struct prctl_mm_map map = {low, low + 1, low, low, low, low, low, low, low, low, low, auxv, sizeof auxv, -1};
    if (syscall(SYS_prctl, (long)(high | PR_SET_MM), (long)(high | PR_SET_MM_MAP), &map, sizeof map, 0) == 0) puts("replaced");
    fflush(stdout);
}

int main(int count, char **argv) {
    if (count < 2) return 2;
    /* handling MODE...: that mode, with a handler for SIGCHLD that lacks SA_RESTART. */
    if (!strcmp(argv[1], "handling")) handle_children(), argv++;
    words = argv + 2;
#define MODE(name) if (!strcmp(argv[1], name))
#ifdef __x86_64__
    MODE("i386") return exec_32(0);
    MODE("x32") return exec_32(1);
#endif
    MODE("race") return race_word();
    MODE("race-environment") return race_environment();
    MODE("lacks-ps0") return getenv("PS0") != NULL;
    MODE("self") return start_self();
    MODE("again-done") return puts("again") < 0;
    MODE("soak") return soak();
    MODE("linger") return linger();
    MODE("without") return without();
    MODE("escapes") return escapes();
    MODE("escapes-later") return puts("waiting") < 0 || fflush(stdout) || getchar() < 0 || escapes();
    MODE("interrupted-read") return interrupted_read();

    MODE("with-marker") fake_marker(), execv(words[0], words);
    MODE("new-auxv") replace_auxv(), execv(words[0], words);
    MODE("new-salt") memset((void *)getauxval(AT_RANDOM), 0, 16), execv(words[0], words);
    MODE("exec") execv(words[0], words);
    MODE("descriptor") syscall(SYS_execveat, open(words[0], O_PATH), "", words, environ, AT_EMPTY_PATH);
    MODE("dirfd") syscall(SYS_execveat, open(words[0], O_PATH), words[1], words + 1, environ, 0);
    MODE("nofollow") syscall(SYS_execveat, AT_FDCWD, words[0], words, environ, AT_SYMLINK_NOFOLLOW);
    MODE("no-arguments") syscall(SYS_execve, words[0], NULL, NULL);
    MODE("bad-pointer") syscall(SYS_execve, words[0], (char *[]){words[0], (char *)8, NULL}, NULL);
    MODE("memfd") {
        int copy = memfd_create(words[0], 0);
        sendfile(copy, open(words[0], O_RDONLY), NULL, 1 << 30);
        fexecve(copy, words, environ);
    }
    MODE("again") {
        /* Each exec fails in the kernel, and the next follows at once. */
        for (int i = 0; i < 3000; i++)
            if (execv(words[0], words) && errno != ENOEXEC) break;
    }
    MODE("threads-exec") {
        for (int i = 0; i < 8; i++) start(exec_words);
        for (;;) pause();
    }
    MODE("threads-spawn") {
        for (int i = 0; i < 8; i++) start(spawn_often);
        pthread_exit(NULL);
    }
    MODE("handle-usr1") {
        sigaction(SIGUSR1, &(struct sigaction){.sa_handler = note_signal}, NULL);
        execv(words[0], words);
    }
    return failed();
}
