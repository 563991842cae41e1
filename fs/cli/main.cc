#include <fmt/format.h>

#include "common/addressing/settings.h"
#include "common/command/options.h"
#include "fs/cli/commands.h"
#include "fs/cli/mount_table.h"
#include "fs/cli/plan.h"

namespace lhrs {
namespace {

constexpr uint32_t kMostLocalNodes = 256;

class CommandLine {
 public:
  CommandLine() {
    program_.footer(
        "VOLUME is a mount point, a folder made by up, or HOST:PORT,... with --secret-file.\nEach "
        "command has its own --help.");
    add_lifecycle();
    add_inspection();
    add_maintenance();
  }

  int run(int argc, char** argv) {
    if (const auto code = parse_command_line(program_, argc, argv)) return *code;
    const Status done = actions_.at(program_.get_subcommands().front())();
    return done ? 0 : report_failure("lhrsfs", done.error());
  }

 private:
  CLI::App& add(const std::string& name, const std::string& summary, const std::string& example,
                std::function<Status()> action) {
    CLI::App* command = program_.add_subcommand(name, summary)
                            ->footer("Example:\n  lhrsfs " + name + " " + example);
    actions_[command] = std::move(action);
    return *command;
  }

  CLI::App& add_for_volume(const std::string& name, const std::string& summary,
                           const std::string& example,
                           std::function<Status(const Volume&)> action) {
    CLI::App& command = add(name, summary, example, [this, action = std::move(action)]() -> Status {
      LET(const Volume volume, Volume::find(volume_, secret_file_));
      return action(volume);
    });
    command
        .add_option("VOLUME", volume_,
                    "A mount point, a folder made by up, or HOST:PORT,... of coordinators")
        ->type_name("")
        ->required();
    command
        .add_option("--secret-file", secret_file_, "The volume's secret, if VOLUME is an address")
        ->type_name("FILE");
    return command;
  }

  // A value that no volume could have is wrong usage.
  void add_checked_settings(CLI::App& command) {
    add_settings(command, up_.settings);
    command.callback([this] {
      pb::Settings loosest = default_settings();
      loosest.set_block_size(loosest.page_size());
      if (const auto settings = with_changes(loosest, up_.settings); !settings)
        throw CLI::ValidationError(settings.error().message);
    });
  }

  void add_lifecycle() {
    CLI::App& start = add("up", "Make or reopen a volume on this machine, start it and mount it",
                          "~/mnt --dir ~/volume --parity 2", [this] { return up(up_); });
    start.add_option("MOUNTPOINT", up_.mount_point, "An existing folder")
        ->type_name("")
        ->required();
    start
        .add_option("--dir", up_.dir,
                    "The volume's folder (one for each mount point, under the XDG data home)")
        ->type_name("DIR");
    start.add_option("--nodes", up_.nodes, "How many nodes; more can be added later (6)")
        ->type_name("N")
        ->check(CLI::Range(1U, kMostLocalNodes).description(""));
    add_checked_settings(start);
    add_for_volume("down", "Unmount and stop what up started; the data stays", "~/mnt", down);
    CLI::App& attach = add_for_volume("mount", "Mount a running volume once more; umount ends it",
                                      "~/volume ~/other -o noatime", [this](const Volume& volume) {
                                        return mount(volume, resolve(up_.mount_point),
                                                     mount_options_, foreground_);
                                      });
    attach.add_option("MOUNTPOINT", up_.mount_point, "An existing folder")
        ->type_name("")
        ->required();
    attach
        .add_option_function<std::vector<std::string>>(
            "-o",
            [this](const std::vector<std::string>& lists) {
              auto parsed = MountOptions::parse(fmt::format("{}", fmt::join(lists, ",")));
              if (!parsed) throw CLI::ValidationError("-o", parsed.error().message);
              mount_options_ = std::move(*parsed);
            },
            "ro, noatime, relatime, strictatime, suid, dev, noexec, sync, allow_other, "
            "io_timeout=TIME")
        ->type_name("OPTIONS")
        ->allow_extra_args(false);
    attach.add_flag("-f,--foreground", foreground_, "Stay in the foreground, and log there");
  }

  void add_inspection() {
    add_for_volume("status", "Show health, nodes, groups, space and work under way", "~/mnt --json",
                   [this](const Volume& volume) { return show_status(volume, json_); })
        .add_flag("--json", json_, "Print JSON");
    CLI::App& waiting = add_for_volume(
        "wait", "Wait until no split, repair, compaction or deletion is running or due",
        "~/mnt --timeout 5m",
        [this](const Volume& volume) { return wait_until_idle(volume, timeout_); });
    add_duration(
        waiting, "--timeout", [this](Duration value) { timeout_ = value; },
        "Exit with 1 after this time");
    add("locate",
        "Show the records of a file, their buckets and nodes; * marks a bucket that is not "
        "complete",
        "~/mnt/notes.txt", [this] { return locate(path_); })
        .add_option("PATH", path_, "A file on a mount")
        ->type_name("")
        ->required();
    add_plan_options(add("plan", "Work out reliability, space and read time of a planned cluster",
                         "--data 50T --nodes 24 --group-size 8 --target-mttf 1e6",
                         [this] { return show_plan(plan_); }),
                     plan_);
  }

  void add_maintenance() {
    add_for_volume("scrub", "Verify checksums and parity, and repair", "~/mnt",
                   [this](const Volume& volume) { return scrub(volume, json_); })
        .add_flag("--json", json_, "Print JSON");
    CLI::App& checking = add_for_volume(
        "fsck", "Verify the namespace against itself and the blocks", "~/mnt --repair",
        [this](const Volume& volume) { return check(volume, fsck_); });
    checking.add_flag("--repair", fsck_.repair, "Mend the faults");
    checking.add_flag("--accept-loss", fsck_.accept_loss,
                      "Give up, for good, the buckets that cannot be decoded; then repair");
    add_checked_settings(add_for_volume(
        "tune", "Change settings while mounted; parity can only be raised", "~/mnt --parity 2",
        [this](const Volume& volume) { return tune(volume, up_.settings); }));
  }

  CLI::App program_{"A distributed filesystem that adds parity as it grows.", "lhrsfs"};
  std::map<const CLI::App*, std::function<Status()>> actions_;
  std::string volume_;
  std::string secret_file_;
  std::string path_;
  UpOptions up_;
  MountOptions mount_options_;
  FsckOptions fsck_;
  PlanOptions plan_;
  std::optional<Duration> timeout_;
  bool json_ = false;
  bool foreground_ = false;
};

}  // namespace
}  // namespace lhrs

int main(int argc, char** argv) try {
  return lhrs::CommandLine().run(argc, argv);
} catch (const std::exception& error) {
  return lhrs::report_failure("lhrsfs", lhrs::invalid(error.what()));
}
