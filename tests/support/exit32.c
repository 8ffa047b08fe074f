/* A 32-bit program that needs no C library: it execs its arguments, or else exits with 32. */
#ifdef __arm__
__asm__(".arm\n.globl _start\n"
        "_start: mov r7, #11; ldr r0, [sp, #8]; add r1, sp, #8; mov r2, #0; svc 0\n"
        "        mov r7, #1; mov r0, #32; svc 0\n");
#else
__asm__(".globl _start\n"
        "_start: mov $11, %eax; mov 8(%esp), %ebx; lea 8(%esp), %ecx; xor %edx, %edx; int $0x80\n"
        "        mov $1, %eax; mov $32, %ebx; int $0x80\n");
#endif
