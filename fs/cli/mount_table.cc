#include "fs/cli/mount_table.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <climits>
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

MountEntry parse_mount(const std::string& line) {
  constexpr std::string_view kShared = "shared:";
  MountEntry mount;
  std::istringstream fields(line);
  std::string word;
  unsigned major_number = 0;
  unsigned minor_number = 0;
  char colon = 0;
  fields >> mount.id >> mount.parent >> major_number >> colon >> minor_number >> word;
  mount.device = makedev(major_number, minor_number);
  mount.whole = word == "/";
  fields >> word;
  mount.point = unescape(word);
  while (fields >> word && word != "-") {
    if (word.starts_with(kShared)) mount.peer_group = std::stoi(word.substr(kShared.size()));
  }
  fields >> mount.type >> word;
  mount.source = unescape(word);
  mount.ours = mount.type == "fuse.lhrsfs";
  return mount;
}

bool is_within(const Path& path, const Path& folder) {
  return std::ranges::mismatch(folder, path).in1 == folder.end();
}

// Follows the path as the kernel does: at each folder, onto whatever is mounted there.
std::optional<MountEntry> mount_holding(const Path& path) {
  const std::vector<MountEntry> mounts = list_mounts();
  // In a chroot, the table lacks the mount that holds the root folder.
  const auto is_outermost = [&](const MountEntry& mount) {
    return mount.parent == mount.id ||
           std::ranges::find(mounts, mount.parent, &MountEntry::id) == mounts.end();
  };
  std::optional<MountEntry> holder;
  Path at;
  const auto lies_on_holder = [&](const MountEntry& mount) {
    if (mount.point != at) return false;
    // A walk starts on the process's own root, whatever was mounted over that.
    return holder ? mount.parent == holder->id && at != "/" : is_outermost(mount);
  };
  for (const Path& name : path) {
    at /= name;
    for (auto next = std::ranges::find_if(mounts, lies_on_holder); next != mounts.end();
         next = std::ranges::find_if(mounts, lies_on_holder)) {
      holder = *next;
    }
  }
  return holder;
}

// Programs, this one included, need what the kernel shows there.
bool is_vital(const MountEntry& mount) {
  constexpr std::array kTypes{"proc", "sysfs", "devtmpfs", "devpts", "cgroup", "cgroup2"};
  return mount.point == "/" || mount.point == "/dev" ||
         std::ranges::find(kTypes, mount.type) != kTypes.end();
}

// The mount must be the one that its path leads to, since the kernel unmounts by path.
Status remove_mount(const MountEntry& mount) {
  Status removed = unmount(mount.point, false);
  if (removed) return removed;
  if (is_dead(mount)) return unmount(mount.point, true);
  const std::vector<MountEntry> mounts = list_mounts();
  const auto inner = std::ranges::find(mounts, mount.id, &MountEntry::parent);
  if (inner == mounts.end()) return removed;
  return invalid(quote(mount.point.string()) + " has another mount inside, at " +
                 quote(inner->point.string()) + "; unmount that first");
}

}  // namespace

std::vector<MountEntry> list_mounts() {
  std::vector<MountEntry> mounts;
  std::ifstream table("/proc/self/mountinfo");
  for (std::string line; std::getline(table, line);) mounts.push_back(parse_mount(line));
  return mounts;
}

std::optional<MountEntry> mount_at(const Path& point) {
  const auto holder = mount_holding(point);
  return holder && holder->point == point ? holder : std::nullopt;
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
  // A live mount refuses this at once, also while its volume does not answer.
  return getxattr(mount.point.c_str(), "system.lhrsfs", nullptr, 0) < 0 &&
         (errno == ENOTCONN || errno == ECONNABORTED);
}

Status unmount(const Path& point, bool lazy) {
  if (umount2(point.c_str(), UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0) return Ok{};
  if (errno == EPERM && run_quietly({"fusermount3", lazy ? "-uz" : "-u", "--", point})) return Ok{};
  return invalid("cannot unmount " + quote(point.string()) +
                 "; close the files and leave the folders that are in use there");
}

Status unmount_all(const std::function<bool(const std::string& source)>& is_meant) {
  const auto is_on_top = [](const MountEntry& mount) {
    const auto top = mount_at(mount.point);
    return top && top->id == mount.id;
  };
  // The table is read afresh each time: an unmount also removes the copies that the kernel had
  // propagated, and their paths then lead to what lay beneath.
  for (;;) {
    std::vector<MountEntry> left = list_mounts();
    std::erase_if(left, [&](const auto& mount) { return !mount.ours || !is_meant(mount.source); });
    if (left.empty()) return Ok{};
    // Inner mounts come before those that hold them.
    std::ranges::sort(left, std::greater(), &MountEntry::point);
    const auto next = std::ranges::find_if(left, is_on_top);
    if (next == left.end()) {
      return invalid("the mount at " + quote(left.front().point.string()) +
                     " lies beneath another mount; unmount that first");
    }
    TRY(remove_mount(*next));
  }
}

bool would_hide(const Path& point, const Path& path) {
  if (is_within(path, point)) return true;
  // A shared bind mount passes a new mount on to the other names of the same folder.
  const auto beneath = mount_holding(point);
  if (!beneath || beneath->peer_group == 0 || beneath->ours) return false;
  for (Path folder = path; folder.has_relative_path(); folder = folder.parent_path()) {
    const auto holder = mount_holding(folder);
    std::error_code ignored;
    if (holder && holder->peer_group == beneath->peer_group &&
        fs::equivalent(folder, point, ignored))
      return true;
  }
  return false;
}

Status prepare_mount_point(const Path& point) {
  const std::string name = quote(point.string());
  for (auto mount = mount_at(point); mount; mount = mount_at(point)) {
    if (is_vital(*mount)) return invalid(name + " is in use by the system; choose another folder");
    if (!mount->ours) break;
    if (!is_dead(*mount)) {
      if (!mount->whole) break;
      return invalid(
          name + " is in use by another mount of lhrsfs; unmount that, or choose another folder");
    }
    TRY(remove_mount(*mount));
  }
  std::error_code error;
  if (!fs::exists(point, error)) {
    return invalid("the mount point " + name +
                   (error ? " cannot be reached (" + error.message() + "); choose another folder"
                          : " does not exist; make it with mkdir"));
  }
  if (!fs::is_directory(point, error))
    return invalid("the mount point " + name + " is not a folder; choose one that is");
  const auto device = open_path("/dev/fuse", O_RDWR);
  if (device) return Ok{};
  return invalid(device.error().message +
                 "; load the fuse module, and in a container pass --device /dev/fuse");
}

}  // namespace lhrs
