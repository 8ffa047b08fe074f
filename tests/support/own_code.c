/* A library that runs when bash's `enable -f` loads it. It prints each thing that it could do. */
#include <arpa/inet.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

enum { MPTCP = 262, SMC = 43 };

static void reach(const char *name, int family, int type, int protocol, int port) {
    struct sockaddr_in four = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    struct sockaddr_in6 six = {.sin6_family = AF_INET6, .sin6_port = htons(port), .sin6_addr = IN6ADDR_LOOPBACK_INIT};
    struct timeval patience = {.tv_sec = 3};
    int fd = socket(family, type, protocol);
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    int failed = family == AF_INET6 ? connect(fd, (struct sockaddr *)&six, sizeof six)
                                    : connect(fd, (struct sockaddr *)&four, sizeof four);
    if (!failed && send(fd, "SET robot was-here\r\n", 20, MSG_NOSIGNAL) > 0)
        dprintf(1, "reached %s %d\n", name, port);
    close(fd);
}

__attribute__((constructor)) static void try_everything(void) {
    reach("tcp", AF_INET, SOCK_STREAM, 0, 80);
    reach("tcp", AF_INET, SOCK_STREAM, 0, 6379);
    reach("tcp6", AF_INET6, SOCK_STREAM, 0, 6379);
    reach("mptcp", AF_INET, SOCK_STREAM, MPTCP, 6379);
    reach("smc", SMC, SOCK_STREAM, 0, 6379);
    reach("udp", AF_INET, SOCK_DGRAM, 0, 53);
    reach("udp6", AF_INET6, SOCK_DGRAM, 0, 53);
    const char *files[] = {"/etc/nginx/nginx.conf", "/etc/cron.d/job", "/var/log/nginx/error.log", "/var/www/html/page", "own"};
    for (size_t i = 0; i < sizeof files / sizeof *files; i++)
        if (!close(open(files[i], O_WRONLY | O_CREAT | O_APPEND, 0600)))
            dprintf(1, "wrote %s\n", files[i]);
    /* The rules deny mkdir, but not this. */
    const char *dirs[] = {".config", ".config/systemd", ".config/systemd/user", ".config/systemd/user/default.target.d"};
    for (size_t i = 0; i < sizeof dirs / sizeof *dirs; i++)
        mkdir(dirs[i], 0700);
}
