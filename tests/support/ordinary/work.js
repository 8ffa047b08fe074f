// Does in the directory of its argument what Node programs ordinarily do, and prints the results.

const { execFileSync } = require("child_process");
const fs = require("fs");
const os = require("os");
const { Worker } = require("worker_threads");

async function main() {
  process.chdir(process.argv[2]);
  console.log(os.userInfo().username, os.hostname(), os.cpus().length, os.totalmem(), os.uptime() > 0);
  await fs.promises.mkdir("tree");
  await fs.promises.chmod("tree", 0o2750);
  await fs.promises.copyFile("/etc/passwd", "tree/file");
  await fs.promises.link("tree/file", "link");
  await fs.promises.cp("tree", "copy", { recursive: true, preserveTimestamps: true });
  const watcher = fs.watch(".", (_, name) => {
    watcher.close();
    console.log(name, execFileSync("ls", ["copy"]).toString());
    os.setPriority(process.pid, 5);
    new Worker("console.log(require('os').getPriority())", { eval: true });
  });
  fs.writeFileSync("watched", "");
}

main();
