/* Imitates the helper of polkit 127: root checks an account through PAM for whoever connects, with
 * that connection as its standard input. */
#include <security/pam_appl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

int main(int count, char **argv) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int listener = socket(AF_UNIX, SOCK_STREAM, 0);
    if (count != 2) return 2;
    strncpy(address.sun_path, argv[1], sizeof address.sun_path - 1);
    umask(0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 8)) return 1;
    puts("ready");
    fflush(stdout);
    for (;;) {
        int connection = accept(listener, NULL, NULL);
        if (fork() == 0) {
            pam_handle_t *pam;
            struct pam_conv silent = {0};
            dup2(connection, 0);
            int passes = !pam_start("polkit-1", "root", &silent, &pam) && !pam_acct_mgmt(pam, 0);
            return write(connection, passes ? "SUCCESS" : "FAILURE", 7) != 7;
        }
        close(connection);
    }
}
