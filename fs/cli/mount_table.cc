#include "fs/cli/mount_table.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>

#include <fstream>
#include <sstream>

#include "common/base/units.h"
#include "fs/cli/process.h"

namespace lhrs {
namespace {

namespace fs = std::filesystem;

// The kernel writes a space, for example, as \040.
std::string unescape(const std::string& field) {
  std::string text;
  for (size_t at = 0; at < field.size(); ++at) {
    if (field[at] == '\\' && at + 3 < field.size()) {
      text += static_cast<char>(std::strtol(field.substr(at + 1, 3).c_str(), nullptr, 8));
      at += 3;
    } else {
      text += field[at];
    }
  }
  return text;
}

}  // namespace

std::vector<MountEntry> list_mounts() {
  std::vector<MountEntry> mounts;
  std::ifstream table("/proc/self/mountinfo");
  for (std::string line; std::getline(table, line);) {
    std::istringstream fields(line);
    std::string skipped;
    std::string point;
    std::string type;
    std::string source;
    unsigned major_number = 0;
    unsigned minor_number = 0;
    char colon = 0;
    fields >> skipped >> skipped >> major_number >> colon >> minor_number >> skipped >> point;
    while (fields && skipped != "-") fields >> skipped;
    fields >> type >> source;
    mounts.push_back({unescape(point), unescape(source), makedev(major_number, minor_number),
                      type == "fuse.lhrsfs"});
  }
  return mounts;
}

std::optional<MountEntry> mount_at(const Path& point) {
  std::optional<MountEntry> topmost;
  for (MountEntry& mount : list_mounts()) {
    if (mount.point == point) topmost = std::move(mount);
  }
  return topmost;
}

Path resolve(const Path& path) {
  constexpr int kMostLinks = 40;
  std::error_code error;
  Path at = fs::absolute(path, error);
  for (int links = 0; links < kMostLinks; ++links) {
    while (at.has_relative_path() && (!at.has_filename() || at.filename() == "."))
      at = at.parent_path();
    const Path parent = fs::weakly_canonical(at.parent_path(), error);
    at = ((error ? at.parent_path() : parent) / at.filename()).lexically_normal();
    if (at.has_relative_path() && !at.has_filename()) at = at.parent_path();
    // The library's way to read a link asks for its attributes first, which a stuck mount
    // withholds.
    std::string target(PATH_MAX, '\0');
    const ssize_t size = readlink(at.c_str(), target.data(), target.size());
    if (size < 0) break;
    at = at.parent_path() / target.substr(0, size);
  }
  return at;
}

bool is_dead(const MountEntry& mount) {
  struct statfs usage{};
  return statfs(mount.point.c_str(), &usage) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

Status unmount(const Path& point, bool lazy) {
  if (umount2(point.c_str(), UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0) return Ok{};
  if (errno == EPERM && run_quietly({"fusermount3", lazy ? "-uz" : "-u", "--", point})) return Ok{};
  return invalid("cannot unmount " + quote(point.string()) +
                 "; close the files and leave the folders that are in use there");
}

Status prepare_mount_point(const Path& point) {
  const std::string name = quote(point.string());
  if (const auto mount = mount_at(point)) {
    if (!mount->ours || !is_dead(*mount))
      return invalid(name + " is in use by another mount; unmount that, or choose another folder");
    TRY(unmount(point, true));
  }
  std::error_code error;
  if (!fs::exists(point, error))
    return invalid("the mount point " + name + " does not exist; make it with mkdir");
  if (!fs::is_directory(point, error))
    return invalid("the mount point " + name + " is not a folder; choose one that is");
  const auto device = open_path("/dev/fuse", O_RDWR);
  if (device) return Ok{};
  return invalid(device.error().message +
                 "; load the fuse module, and in a container pass --device /dev/fuse");
}

}  // namespace lhrs
