#include "server/daemon/folder.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <sstream>

#include "common/command/program.h"
#include "common/rpc/handshake.h"

namespace lhrs {
namespace {

namespace fs = std::filesystem;

constexpr uint32_t kFormat = 1;
constexpr off_t kBallastSize = 8 * kMiB;

Status check_unused(const Path& path) {
  std::error_code ignored;
  for (const auto& entry : fs::directory_iterator(path, ignored)) {
    const Path name = entry.path().filename();
    if (name != "lock" && name != "identity.new" && name != "lost+found") {
      return invalid(quote(path.string()) + " holds other files; use an empty folder");
    }
  }
  return Ok{};
}

Status check_identity(const Path& path, std::string_view role, const std::string& volume) {
  LET(const std::string text, read_whole_file(path / "identity"));
  std::istringstream words(text);
  std::string product;
  std::string its_role;
  std::string label;
  uint32_t format = 0;
  std::string its_volume;
  words >> product >> its_role >> label >> format >> label >> its_volume;
  const std::string name = quote(path.string());
  if (product == "lhrsfs" && format > kFormat) {
    return invalid(fmt::format("{} has format {}, and this version reads up to {}; upgrade lhrsfs",
                               name, format, kFormat));
  }
  if (product != "lhrsfs" || !words)
    return invalid(name + " has a garbled identity file; use an empty folder");
  if (its_role != role)
    return invalid(fmt::format("{} is not the folder of a {}; use another", name, role));
  if (its_volume != volume) {
    return invalid(name +
                   " belongs to another volume; use that volume's secret, or an empty folder");
  }
  return Ok{};
}

}  // namespace

Result<Folder> Folder::claim(const Path& path, std::string_view role, std::string_view secret) {
  TRY(make_folder(path));
  std::error_code ignored;
  if (!fs::exists(path / "identity", ignored)) TRY(check_unused(path));
  LET(Descriptor lock, lock_file(path / "lock"));
  const std::string volume = to_hex(keyed_hash(secret, "folder"));
  if (!fs::exists(path / "identity", ignored)) {
    TRY(replace_file(path / "identity",
                     fmt::format("lhrsfs {}\nformat {}\nvolume {}\n", role, kFormat, volume)));
  }
  TRY(check_identity(path, role, volume));
  Folder folder(fs::canonical(path, ignored), std::move(lock));
  folder.take_ballast();
  return folder;
}

bool Folder::exists() const {
  struct stat status{};
  return fstat(lock_.get(), &status) == 0 && status.st_nlink > 0;
}

Status Folder::set_aside() const {
  std::error_code error;
  fs::remove_all(path_ / "damaged", error);
  TRY(make_folder(path_ / "damaged"));
  for (const char* name : {"log-0", "log-1", "slots", "index"}) {
    if (rename((path_ / name).c_str(), (path_ / "damaged" / name).c_str()) != 0 &&
        errno != ENOENT) {
      return system_error("move", path_ / name);
    }
  }
  return sync_folder(path_);
}

void Folder::take_ballast() const {
  std::error_code error;
  if (fs::space(path_, error).available < 16 * uint64_t{kBallastSize} || error) return;
  // Without it the daemon only stops sooner on a full disk.
  if (const auto file = open_path(path_ / "ballast", O_WRONLY | O_CREAT))
    fallocate(file->get(), 0, 0, kBallastSize);
}

bool Folder::release_ballast() const { return unlink((path_ / "ballast").c_str()) == 0; }

}  // namespace lhrs
