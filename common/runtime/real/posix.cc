#include "common/runtime/real/posix.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>

#include "common/base/bytes.h"
#include "common/base/units.h"

namespace lhrs {
namespace {

constexpr size_t kLargestSmallFile = 16 * kMiB;

struct flock whole_file() {
  struct flock range{};
  range.l_type = F_WRLCK;
  return range;
}

Status make_folder(const Path& path, mode_t mode) {
  std::error_code ignored;
  if (std::filesystem::is_directory(path, ignored)) return Ok{};
  if (!path.has_filename()) return make_folder(path.parent_path(), mode);
  const Path parent = path.has_parent_path() ? path.parent_path() : ".";
  TRY(make_folder(parent, ACCESSPERMS));
  if (mkdir(path.c_str(), mode) != 0) {
    const Error error = system_error("make the folder", path);
    if (!std::filesystem::is_directory(path, ignored)) return error;
  }
  return sync_folder(parent);
}

}  // namespace

Descriptor::~Descriptor() {
  if (number_ >= 0) close(number_);
}

Error system_error(std::string_view action, const Path& path) {
  const int number = errno;
  return {Code::kPosix,
          fmt::format("cannot {} {}: {}", action, quote(path.string()),
                      std::generic_category().message(number)),
          number};
}

Result<Descriptor> open_path(const Path& path, int flags) {
  Descriptor file(open(path.c_str(), flags | O_CLOEXEC, S_IRUSR | S_IWUSR));
  if (!file) return system_error("open", path);
  return file;
}

Result<std::string> read_whole_file(const Path& path) {
  LET(const Descriptor file, open_path(path, O_RDONLY));
  std::string content;
  std::array<char, 4 * kKiB> buffer{};
  while (content.size() <= kLargestSmallFile) {
    const ssize_t count = read(file.get(), buffer.data(), buffer.size());
    if (count < 0) return system_error("read", path);
    if (count == 0) return content;
    content.append(buffer.data(), count);
  }
  return invalid(quote(path.string()) + " is too large; check the path");
}

Status replace_file(const Path& path, std::string_view content) {
  const Path draft = path.string() + ".new";
  LET(const Descriptor file, open_path(draft, O_WRONLY | O_CREAT | O_TRUNC));
  errno = ENOSPC;  // the cause of a short write
  if (write(file.get(), content.data(), content.size()) != std::ssize(content) ||
      fsync(file.get()) != 0 || rename(draft.c_str(), path.c_str()) != 0) {
    return system_error("write", path);
  }
  return sync_folder(path.has_parent_path() ? path.parent_path() : ".");
}

Status sync_folder(const Path& path) {
  LET(const Descriptor folder, open_path(path, O_RDONLY | O_DIRECTORY));
  if (fsync(folder.get()) != 0) return system_error("sync", path);
  return Ok{};
}

Status make_folder(const Path& path) { return make_folder(path, S_IRWXU); }

Status make_private(const Path& folder) {
  struct stat status{};
  if (stat(folder.c_str(), &status) == 0 && (status.st_mode & (S_IRWXG | S_IRWXO)) == 0)
    return Ok{};
  if (chmod(folder.c_str(), S_IRWXU) == 0) return Ok{};
  return invalid(
      quote(folder.string()) +
      " is open to other users; give it to this user with chown, or use a folder inside it");
}

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  return gethostname(name.data(), name.size() - 1) == 0 ? name.data() : "localhost";
}

Result<Descriptor> lock_file(const Path& path) {
  LET(Descriptor file, open_path(path, O_RDWR | O_CREAT));
  struct flock range = whole_file();
  if (fcntl(file.get(), F_SETLK, &range) == 0) return file;
  if (errno != EAGAIN && errno != EACCES) return system_error("lock", path);
  return unavailable(fmt::format("{} is in use by process {}; stop that one, or use another folder",
                                 quote(path.parent_path().string()),
                                 lock_holder(path).value_or(0)));
}

std::optional<int> lock_holder(const Path& path) {
  const auto file = open_path(path, O_RDONLY);
  struct flock range = whole_file();
  if (!file || fcntl(file->get(), F_GETLK, &range) != 0 || range.l_type == F_UNLCK) return {};
  return range.l_pid;
}

}  // namespace lhrs
