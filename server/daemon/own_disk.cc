#include "server/daemon/own_disk.h"

#include <mntent.h>
#include <spdlog/spdlog.h>
#include <systemd/sd-daemon.h>

#include <set>
#include <thread>

#include "common/base/units.h"

namespace lhrs {
namespace {

std::set<Path> mount_points_in(const Path& table) {
  std::set<Path> points;
  const std::unique_ptr<FILE, int (*)(FILE*)> file(setmntent(table.c_str(), "r"), endmntent);
  mntent entry{};
  std::array<char, 16384> line{};
  while (file && getmntent_r(file.get(), &entry, line.data(), line.size()) != nullptr) {
    if (entry.mnt_dir[0] == '/' && std::string_view(entry.mnt_type) != "autofs")
      points.insert(Path(entry.mnt_dir) / "");
  }
  return points;
}

}  // namespace

std::optional<Path> missing_mount(const Path& dir, const Path& fstab) {
  std::error_code ignored;
  // This also makes an automount come.
  if (std::filesystem::exists(dir / "identity", ignored)) return std::nullopt;
  const std::set<Path> mounted = mount_points_in("/proc/self/mounts");
  const std::string folder =
      std::filesystem::weakly_canonical(std::filesystem::absolute(dir, ignored), ignored) / "";
  for (const Path& listed : mount_points_in(fstab)) {
    const Path point = std::filesystem::weakly_canonical(listed, ignored) / "";
    if (point.has_relative_path() && folder.starts_with(point.string()) && !mounted.contains(point))
      return point.parent_path();
  }
  return std::nullopt;
}

void await_own_disk(const Path& dir) {
  const Path fstab = "/etc/fstab";
  const auto missing = missing_mount(dir, fstab);
  if (!missing) return;
  spdlog::warn("waiting for {}, which fstab lists, to be mounted", quote(missing->string()));
  // Mounts of the volume on this machine come after it, and can do without this daemon.
  sd_notify(0, "READY=1\nSTATUS=waiting for its disk");
  while (missing_mount(dir, fstab)) std::this_thread::sleep_for(250ms);
  sd_notify(0, "STATUS=");
}

}  // namespace lhrs
