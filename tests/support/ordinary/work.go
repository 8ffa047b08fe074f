// Does in the directory of its argument what Go programs ordinarily do, and prints the results.
package main

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"runtime"
	"sync"
	"syscall"
	"time"
	"unsafe"
)

// Opens a path with openat2, and lets it lead nowhere above the working directory.
func openBeneath(path string) syscall.Errno {
	const openat2, workingDirectory, beneath = 437, ^uintptr(99), 8
	how, name := [3]uint64{syscall.O_CREAT | syscall.O_WRONLY, 0o640, beneath}, append([]byte(path), 0)
	file, _, errno := syscall.Syscall6(
		openat2, workingDirectory, uintptr(unsafe.Pointer(&name[0])), uintptr(unsafe.Pointer(&how)), 24, 0, 0)
	syscall.Write(int(file), name)
	return errno
}

func main() {
	account, err := user.Current()
	fmt.Println(account.Username, err, runtime.NumCPU(), os.Chdir(os.Args[1]))
	fmt.Println(os.Mkdir("tree", 0o750), os.Chmod("tree", 0o750|os.ModeSetgid))
	var all sync.WaitGroup
	var results [40]syscall.Errno
	for number := range results {
		all.Add(1)
		go func(number int) {
			defer all.Done()
			runtime.GC()
			results[number] = openBeneath(fmt.Sprint("tree/", number))
		}(number)
	}
	all.Wait()
	fmt.Println(results, openBeneath("../above"), os.Link("tree/1", "link"), os.Chtimes("link", time.Now(), time.Now()))
	fmt.Println(exec.Command("cat", "link").Output())
}
