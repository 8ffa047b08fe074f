// What layer.bpf.c uses of Linux. The loader finds each field by its name in the running kernel's
// type information, so only these are declared, and the build needs no kernel headers.

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;

#define EPERM 1
#define ENOMEM 12
#define PROT_EXEC 4
#define VM_EXEC 4
#define NAME_BYTES 256

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
typedef struct { u32 val; } kuid_t;
struct super_block { u32 s_dev; };
struct inode { kuid_t i_uid; struct super_block *i_sb; unsigned long i_ino; };
struct qstr { const u8 *name; };
struct dentry { struct dentry *d_parent; struct qstr d_name; struct inode *d_inode; };
struct vfsmount { struct dentry *mnt_root; };
struct mount { struct mount *mnt_parent; struct dentry *mnt_mountpoint; struct vfsmount mnt; };
struct path { struct vfsmount *mnt; struct dentry *dentry; };
struct file { struct path f_path; };
struct linux_binprm { struct file *file; const char *interp; };
struct vm_area_struct { unsigned long vm_flags; struct file *vm_file; };
struct mm_struct { unsigned long arg_start, arg_end; struct file *exe_file; };
struct fs_struct { struct path pwd; };
struct cred { kuid_t euid; };
struct task_struct {
    int tgid;
    struct task_struct *real_parent;
    const struct cred *cred;
    struct mm_struct *mm;
    struct fs_struct *fs;
};
#pragma clang attribute pop

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define OFFSET_OF(type, field) __builtin_preserve_field_info(((type *)0)->field, 0)
// Keeps the compiler from dropping a bound that the verifier needs to see.
#define OPAQUE(variable) asm volatile("" : "+r"(variable))
// Reads a field through a pointer that the verifier does not follow.
#define READ(field) ({ typeof(field) value; bpf_probe_read_kernel(&value, sizeof value, &(field)); value; })

enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, RINGBUF = 27, TASK_STORAGE = 29 };
enum { NO_PREALLOC = 1, CREATE = 1 };

#define MAP(name, kind, key_type, value_type, entries, flags) \
    struct { \
        int (*type)[kind]; \
        int (*max_entries)[entries]; \
        int (*map_flags)[flags]; \
        key_type *key; \
        value_type *value; \
    } name SECTION(".maps")

static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static u64 (*const bpf_get_current_uid_gid)(void) = (void *)15;
static long (*const bpf_probe_read_user)(void *to, u32 size, const void *from) = (void *)112;
static long (*const bpf_probe_read_kernel)(void *to, u32 size, const void *from) = (void *)113;
static long (*const bpf_probe_read_kernel_str)(void *to, u32 size, const void *from) = (void *)115;
static u64 (*const bpf_ktime_get_boot_ns)(void) = (void *)125;
static long (*const bpf_ringbuf_output)(void *ring, void *data, u64 size, u64 flags) = (void *)130;
static void *(*const bpf_task_storage_get)(void *map, struct task_struct *, void *first, u64 flags) = (void *)156;
static long (*const bpf_task_storage_delete)(void *map, struct task_struct *) = (void *)157;
static struct task_struct *(*const bpf_get_current_task_btf)(void) = (void *)158;
