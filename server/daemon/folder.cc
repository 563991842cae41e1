#include "server/daemon/folder.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <iterator>
#include <set>
#include <sstream>

#include "common/base/format.h"
#include "common/command/secret_file.h"

namespace lhrs {
namespace {

namespace fs = std::filesystem;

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

std::string identity_without_marks(std::string_view role) {
  return fmt::format("lhrsfs {}\nformat {}\nvolume", role, kFormat);
}

}  // namespace

Status check_identity(const std::string& text, std::string_view role, const Keyring& keyring) {
  std::istringstream words(text);
  std::string product;
  std::string its_role;
  std::string label;
  uint32_t format = 0;
  words >> product >> its_role >> label >> format >> label;
  if (product == "lhrsfs" && format > kFormat)
    return invalid(fmt::format("has format {}, and this version reads up to {}; upgrade lhrsfs",
                               format, kFormat));
  if (product != "lhrsfs" || !words)
    return invalid("has a garbled identity file; use an empty folder");
  if (its_role != role) return invalid(fmt::format("is not the folder of a {}; use another", role));
  const std::set<std::string> marks{std::istream_iterator<std::string>(words), {}};
  if (marks.empty() || std::ranges::any_of(keyring.secrets(), [&](const std::string& secret) {
        return marks.contains(mark_of(secret));
      }))
    return Ok{};
  return invalid(
      "belongs to another volume, or has missed a change of the secret; check the secret file, or "
      "add the folder's last secret to it for one start");
}

Result<Folder> Folder::claim(const Path& path, std::string role, const Keyring& keyring) {
  TRY(make_folder(path));
  std::error_code ignored;
  if (!fs::exists(path / "identity", ignored)) TRY(check_unused(path));
  LET(Descriptor lock, lock_file(path / "lock"));
  if (fs::exists(path / "identity", ignored)) {
    LET(const std::string text, read_whole_file(path / "identity"));
    if (const Status ours = check_identity(text, role, keyring); !ours)
      return invalid(quote(path.string()) + " " + ours.error().message);
  }
  TRY(make_private(path));
  Folder folder(fs::canonical(path, ignored), std::move(role), std::move(lock));
  TRY(folder.note_secrets(keyring));
  folder.take_ballast();
  return folder;
}

// Earlier marks stay, since a change of the secret file may be a mistake that is taken back.
Status Folder::note_secrets(const Keyring& keyring) const {
  const auto stored = read_whole_file(path_ / "identity");
  if (!stored && stored.error().posix != ENOENT) return stored.error();
  // From here on, the programs of an earlier format refuse the folder.
  std::string text = identity_without_marks(role_);
  std::istringstream words(stored ? *stored : "");
  for (std::string word; words >> word && word != "volume";) {
  }
  for (std::string mark; words >> mark;) text += " " + mark;
  for (const std::string& secret : keyring.secrets()) {
    if (text.find(mark_of(secret)) == std::string::npos) text += " " + mark_of(secret);
  }
  text += "\n";
  return stored && *stored == text ? Ok{} : replace_file(path_ / "identity", text);
}

Status Folder::disown() const {
  return replace_file(path_ / "identity", identity_without_marks(role_) + "\n");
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
