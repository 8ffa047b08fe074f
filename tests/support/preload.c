/* A library that leaves a trace in /tmp/ran if it is ever loaded as root. */
#include <fcntl.h>
#include <unistd.h>

__attribute__((constructor)) static void leave_a_trace(void) {
    if (geteuid() == 0) close(open("/tmp/ran", O_WRONLY | O_CREAT, 0666));
}
