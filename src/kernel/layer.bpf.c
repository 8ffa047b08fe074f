// The deny lists and the trusted directories, enforced by the kernel for supervised users.
//
// The maps whose names end in a version stay pinned through an upgrade, so changing the layout of
// one needs a new name. Their Rust counterparts are in host/kernel_layer.rs, maps.rs and events.rs.

#include "linux.h"

// The kernel offers its LSM hooks only to a program that declares a GPL-compatible licence.
char licence[] SECTION("license") = "Dual BSD/GPL";

enum mark_flag { IN_LOGIN = 1, ENFORCES_DENY_LISTS = 2 };
enum file_flag { DENIED = 1, TRUSTED = 2, WRAPPER = 4 };
enum counter { LOST, LOST_AND_REPORTED, HAS_TRUSTED_DIRS, COUNTERS };
enum verdict { RAN, ON_DENY_LIST, OUTSIDE_TRUSTED_DIRS };
enum use { EXEC, MAPPING };

// Attributes a process to a supervised user, even after the process has changed its uid.
struct mark { u32 uid; u32 flags; char session[32]; };
// The owner is included because btrfs reuses inode numbers in subvolumes, which users can create.
struct file_id { u64 inode; u32 device; u32 owner; };
// A file name in one directory, or in any directory if `directory` is all zero.
struct name { struct file_id directory; char text[NAME_BYTES]; };

#define MAX_DEPTH 64
#define FILE_ENDS_BY 2048
#define CWD_ENDS_BY 3072
#define ARGS_BYTES 4096

struct event {
    u64 boot_nanos;
    struct mark mark;
    u32 use, verdict, euid, pid, ppid, args_are_cut;
    // Where the file's path and the working directory end in `data`. The arguments follow.
    u32 file_end, end;
    char data[CWD_ENDS_BY + NAME_BYTES + ARGS_BYTES];
};
struct path_buffer { char text[4096 + NAME_BYTES]; };

MAP(marks_v1, TASK_STORAGE, int, struct mark, 0, NO_PREALLOC);
MAP(users_v1, HASH, u32, u32, 65536, NO_PREALLOC);
MAP(files_v1, HASH, struct file_id, u32, 16384, NO_PREALLOC);
MAP(names_v1, HASH, struct name, u32, 16384, NO_PREALLOC);
MAP(figures_v1, ARRAY, u32, u64, COUNTERS, 0);
struct { int (*type)[RINGBUF]; int (*max_entries)[4 << 20]; } events_v1 SECTION(".maps");
// A hook can be preempted, so an event is built in per-task storage, not in a per-CPU buffer.
MAP(drafts, TASK_STORAGE, int, struct event, 0, NO_PREALLOC);
// Scratch space: a string is copied here only to learn its length.
MAP(sink, PERCPU_ARRAY, u32, struct path_buffer, 1, 0);

// Returns whether the current process belongs to a supervised user, and if so fills in `subject`.
INLINE int is_subject(struct mark *subject) {
    struct mark *mark = bpf_task_storage_get(&marks_v1, bpf_get_current_task_btf(), 0, 0);
    u32 *flags = 0;
    if (mark) {
        *subject = *mark;
        if (subject->flags & IN_LOGIN)
            return 1;
        flags = bpf_map_lookup_elem(&users_v1, &subject->uid);
    }
    if (!flags) {
        *subject = (struct mark){.uid = bpf_get_current_uid_gid()};
        flags = bpf_map_lookup_elem(&users_v1, &subject->uid);
    }
    if (!flags)
        return 0;
    subject->flags = *flags;
    return 1;
}

INLINE void identify(struct file_id *id, struct dentry *dentry) {
    struct inode *inode = dentry->d_inode;
    *id = (struct file_id){inode->i_ino, inode->i_sb->s_dev, inode->i_uid.val};
}

INLINE u32 file_flags(struct dentry *dentry) {
    struct file_id id;
    identify(&id, dentry);
    u32 *flags = bpf_map_lookup_elem(&files_v1, &id);
    return flags ? *flags : 0;
}

INLINE u64 *counter(u32 which) {
    return bpf_map_lookup_elem(&figures_v1, &which);
}

// The walk stays on the file's own file system, because a user with a mount namespace can mount
// anything under /usr. Root's mounts under a trusted directory have their own entries in the map.
INLINE int is_outside_trusted_dirs(struct dentry *dentry) {
    u64 *has_trusted_dirs = counter(HAS_TRUSTED_DIRS);
    if (has_trusted_dirs && !*has_trusted_dirs)
        return 0;
    for (int depth = 0; depth < MAX_DEPTH; depth++) {
        if (file_flags(dentry) & TRUSTED)
            return 0;
        struct dentry *parent = dentry->d_parent;
        if (parent == dentry)
            break;
        dentry = parent;
    }
    return 1;
}

INLINE const char *last_part(const char *path) {
    u32 first = 0;
    struct path_buffer *path_buffer = bpf_map_lookup_elem(&sink, &first);
    if (!path_buffer)
        return path;
    const char *part = path + bpf_probe_read_kernel_str(path_buffer, sizeof *path_buffer, path) - 1;
    for (int length = 0; length < NAME_BYTES && part > path && READ(*(char *)(part - 1)) != '/'; length++)
        part--;
    return part;
}

// Checks the file's identity, its own name, and the name by which it was called, if any.
INLINE int is_on_deny_list(struct dentry *dentry, const char *called) {
    if (file_flags(dentry) & DENIED)
        return 1;
    struct name name = {};
    bpf_probe_read_kernel_str(name.text, NAME_BYTES, dentry->d_name.name);
    if (bpf_map_lookup_elem(&names_v1, &name))
        return 1;
    // A match by directory and name still works when a package has just replaced the file.
    identify(&name.directory, dentry->d_parent);
    if (bpf_map_lookup_elem(&names_v1, &name))
        return 1;
    if (!called)
        return 0;
    name = (struct name){};
    bpf_probe_read_kernel_str(name.text, NAME_BYTES, last_part(called));
    return bpf_map_lookup_elem(&names_v1, &name) != 0;
}

// Appends a path's parts from the last to the first, each ended by a zero. An empty part follows
// if the root was reached.
INLINE void append_path(struct event *event, struct path *path, u32 ends_by) {
    struct dentry *dentry = READ(path->dentry);
    struct mount *mount = (void *)READ(path->mnt) - OFFSET_OF(struct mount, mnt);
    for (int depth = 0; depth < MAX_DEPTH; depth++) {
        u64 at = *(volatile u32 *)&event->end;
        OPAQUE(at);
        if (at >= ends_by)
            return;
        if (dentry == READ(mount->mnt.mnt_root)) {
            struct mount *parent = READ(mount->mnt_parent);
            if (parent == mount) {
                event->data[at] = 0;
                event->end = at + 1;
                return;
            }
            dentry = READ(mount->mnt_mountpoint);
            mount = parent;
            continue;
        }
        long length = bpf_probe_read_kernel_str(event->data + at, NAME_BYTES, READ(dentry->d_name.name));
        struct dentry *parent = READ(dentry->d_parent);
        if (length <= 0)
            return;
        event->end = at + length;
        if (parent == dentry)
            return;
        dentry = parent;
    }
}

INLINE long send(struct mark *subject, struct file *file, enum use use, enum verdict verdict) {
    struct task_struct *task = bpf_get_current_task_btf();
    struct event *event = bpf_task_storage_get(&drafts, task, 0, CREATE);
    if (!event)
        return -ENOMEM;
    event->boot_nanos = bpf_ktime_get_boot_ns();
    event->mark = *subject;
    event->use = use;
    event->verdict = verdict;
    event->euid = task->cred->euid.val;
    event->pid = task->tgid;
    event->ppid = task->real_parent->tgid;
    event->end = 0;
    append_path(event, &file->f_path, FILE_ENDS_BY);
    event->file_end = event->end;
    append_path(event, &task->fs->pwd, CWD_ENDS_BY);

    // Until the exec has succeeded, its arguments are in memory that no hook can read.
    u64 args = verdict == RAN ? task->mm->arg_end - task->mm->arg_start : 0;
    u64 end = *(volatile u32 *)&event->end;
    event->args_are_cut = args > ARGS_BYTES;
    OPAQUE(args);
    OPAQUE(end);
    if (args > ARGS_BYTES)
        args = ARGS_BYTES;
    if (end > CWD_ENDS_BY + NAME_BYTES)
        end = CWD_ENDS_BY + NAME_BYTES;
    if (bpf_probe_read_user(event->data + end, args, (void *)task->mm->arg_start)) {
        event->args_are_cut = 1;
        args = 0;
    }
    long error = bpf_ringbuf_output(&events_v1, event, __builtin_offsetof(struct event, data) + end + args, 0);
    bpf_task_storage_delete(&drafts, task);
    return error;
}

INLINE void report(struct mark *subject, struct file *file, enum use use, enum verdict verdict) {
    if (!send(subject, file, use, verdict))
        return;
    u64 *lost = counter(LOST);
    if (lost)
        __sync_fetch_and_add(lost, 1);
}

INLINE int judge(struct mark *subject, struct file *file, enum use use, const char *called) {
    struct dentry *dentry = file->f_path.dentry;
    enum verdict verdict;
    if (is_outside_trusted_dirs(dentry))
        verdict = OUTSIDE_TRUSTED_DIRS;
    else if ((subject->flags & ENFORCES_DENY_LISTS) && is_on_deny_list(dentry, called))
        verdict = ON_DENY_LIST;
    else
        return 0;
    report(subject, file, use, verdict);
    return -EPERM;
}

SECTION("lsm/task_alloc")
int task_alloc(u64 *arguments) {
    struct mark *mark = bpf_task_storage_get(&marks_v1, bpf_get_current_task_btf(), 0, 0);
    if (!mark)
        return 0;
    struct mark copy = *mark;
    if (bpf_task_storage_get(&marks_v1, (struct task_struct *)arguments[0], &copy, CREATE))
        return 0;
    // Fail the fork, since an unmarked child would escape the layer by changing its uid.
    long error = -ENOMEM;
    OPAQUE(error);
    return error;
}

// The kernel calls this for a script, and again for its interpreter.
SECTION("lsm/bprm_check_security")
int bprm_check_security(u64 *arguments) {
    struct linux_binprm *exec = (void *)arguments[0];
    struct mark subject;
    if (!is_subject(&subject))
        return 0;
    // A user needs an exec to change uid, so this is early enough to mark a cron job.
    struct mark *mark = bpf_task_storage_get(&marks_v1, bpf_get_current_task_btf(), 0, CREATE);
    if (!mark)
        return -ENOMEM;
    *mark = subject;
    return judge(&subject, exec->file, EXEC, exec->interp);
}

SECTION("lsm/mmap_file")
int mmap_file(u64 *arguments) {
    struct file *file = (void *)arguments[0];
    u64 protection = arguments[2];
    struct mark subject;
    if (!file || !(protection & PROT_EXEC) || !is_subject(&subject))
        return 0;
    return judge(&subject, file, MAPPING, 0);
}

SECTION("lsm/file_mprotect")
int file_mprotect(u64 *arguments) {
    struct vm_area_struct *area = (void *)arguments[0];
    u64 protection = arguments[2];
    struct file *file = area->vm_file;
    struct mark subject;
    if (!file || !(protection & PROT_EXEC) || (area->vm_flags & VM_EXEC) || !is_subject(&subject))
        return 0;
    return judge(&subject, file, MAPPING, 0);
}

// Reports execs outside logins. Inside a login the supervisor records them, and an exec of the
// wrapper is the start of a login.
SECTION("tp_btf/sched_process_exec")
int sched_process_exec(u64 *arguments) {
    struct mark subject;
    if (!is_subject(&subject) || (subject.flags & IN_LOGIN))
        return 0;
    struct file *program = bpf_get_current_task_btf()->mm->exe_file;
    if (!(file_flags(program->f_path.dentry) & WRAPPER))
        report(&subject, program, EXEC, RAN);
    return 0;
}
