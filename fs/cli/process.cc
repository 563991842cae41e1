#include "fs/cli/process.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>
#include <fstream>
#include <thread>

#include "common/base/units.h"

namespace lhrs {

Result<pid_t> start_process(const std::vector<std::string>& command, const Path& log) {
  LET(const Descriptor output, open_path(log, O_WRONLY | O_CREAT | O_APPEND));
  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  posix_spawn_file_actions_adddup2(&files, output.get(), STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&files, output.get(), STDERR_FILENO);
  posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);
  posix_spawn_file_actions_addchdir_np(&files, "/");
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
  std::vector<char*> words;
  words.reserve(command.size() + 1);
  for (const std::string& word : command) words.push_back(const_cast<char*>(word.c_str()));
  words.push_back(nullptr);
  pid_t child = 0;
  const int failure =
      posix_spawnp(&child, words.front(), &files, &attributes, words.data(), environ);
  posix_spawn_file_actions_destroy(&files);
  posix_spawnattr_destroy(&attributes);
  if (failure == 0) return child;
  errno = failure;
  return system_error("run", command.front());
}

bool run_quietly(const std::vector<std::string>& command) {
  const auto child = start_process(command, "/dev/null");
  int status = 0;
  return child && waitpid(*child, &status, 0) == *child && status == 0;
}

std::optional<int> exit_status(pid_t child) {
  int status = -1;
  return waitpid(child, &status, WNOHANG) == 0 ? std::nullopt : std::optional(status);
}

Status stop_lock_holders(const std::vector<Path>& locks) {
  const auto holders = [&] {
    std::vector<pid_t> found;
    for (const Path& lock : locks) {
      if (const auto holder = lock_holder(lock)) found.push_back(*holder);
    }
    return found;
  };
  for (const int signal : {SIGTERM, SIGKILL}) {
    for (const pid_t holder : holders()) {
      // A holder in another container has no number here.
      if (holder <= 0) continue;
      kill(holder, signal);
      kill(holder, SIGCONT);
    }
    const auto deadline = std::chrono::steady_clock::now() + 15s;
    while (!holders().empty() && std::chrono::steady_clock::now() < deadline)
      std::this_thread::sleep_for(5ms);
  }
  const std::vector<pid_t> left = holders();
  if (left.empty()) return Ok{};
  return invalid("process " + std::to_string(left.front()) +
                 " does not stop; end it as its owner, or mend its disk if that hangs");
}

Path sibling_program(std::string_view name) {
  std::error_code ignored;
  return std::filesystem::read_symlink("/proc/self/exe", ignored).parent_path() / name;
}

std::string last_line(const Path& log) {
  std::ifstream lines(log);
  std::string last;
  for (std::string line; std::getline(lines, line);) last = std::move(line);
  return last;
}

}  // namespace lhrs
