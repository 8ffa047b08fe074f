import java.net.InetAddress;
import java.nio.channels.FileChannel;
import java.nio.file.*;
import java.util.stream.IntStream;

/** Does in the directory of its argument what Java programs ordinarily do, and prints the results. */
public class Work {
    public static void main(String[] arguments) throws Exception {
        Path top = Path.of(arguments[0]), file = top.resolve("file");
        System.out.println(System.getProperty("user.name") + " " + InetAddress.getLocalHost().getHostName());
        System.out.println(Runtime.getRuntime().availableProcessors() + " " + Runtime.getRuntime().maxMemory());
        FileStore store = Files.getFileStore(top);
        System.out.println(store.type() + " " + store.getTotalSpace());

        Path draft = Files.createTempFile(top, "draft", null);
        Files.writeString(draft, "" + IntStream.range(0, 1000).parallel().sum());
        Files.move(draft, file, StandardCopyOption.ATOMIC_MOVE);
        Files.copy(file, top.resolve("copy"), StandardCopyOption.COPY_ATTRIBUTES);
        Files.setAttribute(Files.createDirectory(top.resolve("tree")), "unix:mode", 02750);
        try (FileChannel channel = FileChannel.open(file, StandardOpenOption.READ, StandardOpenOption.WRITE)) {
            channel.lock();
            System.out.println(channel.map(FileChannel.MapMode.READ_WRITE, 0, 1).get());
        }
        System.out.println(new ProcessBuilder("cat", file.toString()).inheritIO().start().waitFor());
    }
}
