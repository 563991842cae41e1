#include <fmt/format.h>
#include <sys/stat.h>

#include "fs/cli/commands.h"

namespace lhrs {

Status rotate_secret(const Volume& volume) {
  if (!volume.dir)
    return invalid(
        "lhrsfs up did not start this volume, so its machines have secret files of their own; see "
        "docs/security.md");
  const Path& dir = *volume.dir;
  LET(const Descriptor lock, lock_folder(dir));
  LET(const Manifest manifest, Manifest::load(dir));
  LET(const auto link, Link::to(volume));
  LET(const std::vector<std::string> old, read_secrets(volume.secret_file));
  if (struct stat status{};
      stat(volume.secret_file.c_str(), &status) != 0 || status.st_uid != geteuid())
    return invalid(
        "the secret belongs to another user, whose daemons could not read the new one; run this as "
        "that user");
  LET(const pb::VolumeStatus status, link->status());
  if (!std::ranges::all_of(status.nodes(), &pb::NodeStatus::up))
    return invalid("a node is down; start it with lhrsfs up, or drain it, and then rotate again");

  const auto use = [&](const std::vector<std::string>& secrets) -> Status {
    TRY(replace_file(volume.secret_file, fmt::format("{}\n", fmt::join(secrets, "\n"))));
    link->runtime.run_task([](Runtime& runtime) -> Task<> {
      co_await runtime.sleep(kSecretTakesEffect);
    }(link->runtime));
    // A daemon that has missed a secret could not open its folder with that one.
    for (const std::string& name : manifest.daemons()) {
      LET(const std::string identity, read_whole_file(dir / name / "identity"));
      for (const std::string& secret : secrets) {
        if (identity.find(mark_of(secret)) != std::string::npos) continue;
        return invalid(name +
                       " has not taken the new secret, so the old one still works; see its log, "
                       "and rotate again");
      }
    }
    return Ok{};
  };
  // After a rotation that was cut short, all must call with the first before the other goes.
  if (old.size() > 1) TRY(use(old));
  const std::string fresh = make_secret(link->runtime);
  TRY(use({old.front(), fresh}));
  TRY(use({fresh, old.front()}));
  TRY(use({fresh}));
  fmt::print("The new secret is in {}; the old one no longer works.\n",
             quote(volume.secret_file.string()));
  return Ok{};
}

}  // namespace lhrs
