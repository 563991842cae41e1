#include "fs/fsck/faults.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include "common/addressing/settings.h"
#include "common/runtime/concurrency.h"
#include "fs/fsck/adoption.h"

namespace lhrs {
namespace {

using File = Inventory::File;
using Name = Inventory::Name;

// Beyond the ranges that running mounts may hold.
constexpr uint64_t kSerialsToSkip = 1024 * kSerialsPerRange;

class Inspector {
 public:
  Inspector(Catalog& catalog, const Inventory& inventory)
      : catalog_(catalog), client_(catalog.client()), all_(inventory) {}

  std::vector<Fault> run() {
    for (const auto& [id, file] : all_.files) check_content(id, file);
    // Without all of the names, whatever is missing would look like a fault.
    if (!all_.silent.at(raw(FileId::kNames)).empty()) return std::move(faults_);
    const size_t before = faults_.size();
    check_foundations();
    if (faults_.size() > before) return std::move(faults_);
    check_names();
    check_belongings();
    check_heads();
    check_trash();
    for (const auto& [id, file] : all_.files) check_shards(id, file);
    check_reachability();
    for (const auto& [id, file] : all_.files) check_inode(id, file);
    check_orphaned_blocks();
    for (const auto& [id, file] : all_.files) check_realms(id, file);
    check_counts();
    return std::move(faults_);
  }

 private:
  std::string named(InodeId id) const { return quote(all_.path_of(id)); }

  // The change commits only if the evidence still stands.
  void add(std::string text, std::vector<Version> evidence, Catalog::Body change) {
    Fault& fault = faults_.emplace_back(std::move(text));
    for (const Version& version : evidence) fault.evidence += version.stored.value_or("");
    fault.mend = [&catalog = catalog_, evidence = std::move(evidence), change = std::move(change)] {
      return catalog.run([&evidence, &change](Operation& operation) -> Task<Status> {
        for (const Version& seen : evidence) {
          CO_LET(const Version now, co_await operation.get(seen.key));
          if (now.stored != seen.stored) co_return Error{Code::kConflict, "it has changed"};
        }
        operation.ignore_quotas();
        operation.transaction().use_reserve = true;
        co_return co_await change(operation);
      });
    };
  }
  void add_removal(std::string text, const Version& version, std::vector<Version> evidence = {}) {
    evidence.push_back(version);
    add(std::move(text), std::move(evidence),
        [key = version.key](Operation& operation) -> Task<Status> {
          operation.transaction().erase(key);
          co_return Ok{};
        });
  }
  void add_correction(std::string text, InodeId id, std::function<void(pb::Inode&)> correct) {
    add(std::move(text), {all_.files.at(id).version},
        [id, correct = std::move(correct)](Operation& operation) -> Task<Status> {
          CO_LET(pb::Inode * inode, co_await operation.inode(id));
          correct(*inode);
          co_return Ok{};
        });
  }

  static Task<Status> overwrite(Client& client, FileId file, pb::Change change,
                                bool only_if_absent) {
    pb::Write request;
    request.set_use_reserve(true);
    if (only_if_absent) request.add_conditions()->set_absent(change.key().name());
    *request.add_changes() = change;
    const auto written =
        co_await client.write(file, change.key().hash(), std::move(request), {Bytes()});
    if (!written.is(Code::kConflict)) CO_TRY(written);
    co_return Ok{};
  }

  // What the other repairs rest on.
  void check_foundations() {
    for (const Key& key : all_.unreadable) {
      pb::Change erase;
      erase.set_kind(pb::Change::ERASE);
      *erase.mutable_key() = to_message(key);
      faults_.push_back(
          {"the record " + quote(key.name) + " of the namespace is unreadable", "",
           [&client = client_, erase] { return overwrite(client, FileId::kNames, erase, false); }});
    }
    if (!all_.unreadable.empty()) return;
    const bool in_use = !all_.files.empty() || !all_.given_up.at(raw(FileId::kNames)).empty();
    if (in_use && !all_.files.contains(kRootInode)) {
      add("the root directory is missing", {Version{inode_key(kRootInode)}},
          [](Operation& operation) -> Task<Status> {
            make_directory(operation, kRootInode, kRootInode, geteuid(), getegid());
            co_return Ok{};
          });
    }
    uint64_t highest = all_.files.empty() ? 0 : serial_of(all_.files.rbegin()->first);
    if (!all_.blocks.empty()) highest = std::max(highest, serial_of(all_.blocks.rbegin()->first));
    for (const Name& name : all_.names) highest = std::max(highest, serial_of(name.inode));
    const bool lost =
        all_.next_serial == 1 && all_.given_up.at(raw(FileId::kNames)).contains(BucketId{0});
    if (highest < all_.next_serial && !lost) return;
    add("the count of inode numbers is behind", {},
        [highest](Operation& operation) -> Task<Status> {
          CO_LET(const Version counter, co_await operation.get(volume_key(Kind::kNextSerial)));
          CO_LET(const pb::Serials old, value_of<pb::Serials>(counter));
          pb::Serials next;
          next.add_firsts(
              std::max(old.firsts().empty() ? 0 : old.firsts(0), highest + kSerialsToSkip));
          operation.transaction().put(counter.key, next.SerializeAsString());
          co_return Ok{};
        });
  }

  void check_names() {
    for (const Name& name : all_.names) {
      const std::string path = quote(
          (all_.directory_of(name.directory) == kRootInode ? "" : all_.path_of(name.directory)) +
          "/" + name.name);
      const auto file = all_.files.find(name.inode);
      if (!all_.files.contains(name.directory)) {
        add_removal(path + " is in a directory that does not exist", name.version,
                    {Version{inode_key(name.directory)}});
      } else if (file == all_.files.end()) {
        add_removal(path + " names an inode that does not exist", name.version,
                    {Version{inode_key(name.inode)}});
      } else if (S_ISDIR(file->second.inode.mode())) {
        ++subdirectories_[name.directory];
        if (&name != file->second.names.front()) {
          add_removal(path + " is a second name of a directory", name.version,
                      {file->second.version});
        }
      }
    }
    for (const Version& intent : all_.intents) {
      faults_.push_back(
          {"a transaction has left an intent on " + named(kind_of(intent.key) == Kind::kTrash
                                                              ? inode_in_trash(intent.key)
                                                              : InodeId{owner_of(intent.key)}),
           intent.stored.value_or(""),
           [&catalog = catalog_, &intent] { return catalog.transactor().clear_intent(intent); }});
    }
  }

  void check_belongings() {
    for (const Version& version : all_.belongings) present_.insert(version.key.name);
    for (const Version& version : all_.belongings) {
      const InodeId id{owner_of(version.key)};
      const auto file = all_.files.find(id);
      const Kind kind{version.key.name.front()};
      if (file == all_.files.end()) {
        // The reclaimer removes a job, and the attributes that were left to it.
        if (kind != Kind::kReclaimJob && !(kind == Kind::kAttribute && has_reclaim_job(id)))
          add_removal("a record belongs to the missing " + named(id), version,
                      {Version{inode_key(id)}});
      } else if (kind == Kind::kAttribute &&
                 std::ranges::none_of(file->second.inode.attribute_names(),
                                      [&](const std::string& name) {
                                        return key_of(Kind::kAttribute, id, name) == version.key;
                                      })) {
        add_removal(named(id) + " has an attribute that it does not list", version,
                    {file->second.version});
      }
    }
  }

  void check_heads() {
    for (const auto& [id, tag] : all_.heads) {
      if (all_.files.contains(id)) continue;
      add("content belongs to the missing " + named(id), {Version{inode_key(id)}},
          [id](Operation& operation) -> Task<Status> {
            operation.transaction().overwrite(Version{head_key(id)});
            co_return Ok{};
          });
    }
  }

  void check_trash() {
    std::map<InodeId, uint32_t> names;
    for (const Version& version : all_.trash) {
      const InodeId id = inode_in_trash(version.key);
      ++names[id];
      if (!all_.files.contains(id))
        add_removal("the trash lists the missing " + named(id), version, {Version{inode_key(id)}});
    }
    for (const auto& [id, file] : all_.files) {
      const auto found = names.find(id);
      const uint32_t count = found == names.end() ? 0 : found->second;
      if (count == file.inode.trashed()) continue;
      add_correction(fmt::format("{} has {} in the trash, but counts {}", named(id),
                                 counted(count, "name"), file.inode.trashed()),
                     id, [count](pb::Inode& wrong) { wrong.set_trashed(count); });
    }
  }

  // A file with several names may lie in quotas through any of them, or have done so.
  void check_realms(InodeId id, const File& file) {
    const auto above = file.names.empty() ? all_.above(id) : file.names.front()->directory;
    if (!above) return;
    const pb::Inode& parent = all_.files.at(*above).inode;
    if (std::ranges::includes(file.inode.realms(), parent.realms())) return;
    add_correction(named(id) + " does not count in the quota of its directory", id,
                   [realms = parent.realms()](pb::Inode& wrong) {
                     for (const uint64_t realm : realms) set_realm(wrong, InodeId{realm}, true);
                   });
  }

  // A mount that is at work changes both figures, so the fault is not found again.
  void check_counts() {
    Counts actual;
    for (const auto& [counter, amount] : all_.counts) actual[counter] = 0;
    for (const auto& [id, file] : all_.files) charge(actual, id, file.inode, 1);
    for (const auto& [counter, amount] : actual) {
      const int64_t stored = all_.counts.contains(counter) ? all_.counts.at(counter) : 0;
      if (stored == amount) continue;
      const InodeId realm = realm_of(counter);
      pb::Change change;
      change.set_kind(pb::Change::ADD);
      *change.mutable_key() = to_message(Key{hash_of(realm), counter});
      append_number(*change.mutable_key()->mutable_name(), hash_of(realm));
      change.set_tag(amount - stored);
      faults_.push_back(
          {fmt::format("{} has {} {}, but counts {}",
                       realm == kTrashRealm ? "the trash" : "the quota of " + named(realm), amount,
                       measure_of(counter) == Measure::kBytes ? "bytes" : "files", stored),
           "", [&client = client_, change] {
             return overwrite(client, FileId::kNames, change, false);
           }});
    }
  }

  void check_shards(InodeId id, const File& file) {
    for (int index = 0; index < file.inode.shards().ids_size(); ++index) {
      const InodeId shard{file.inode.shards().ids(index)};
      if (shard == InodeId{} || all_.files.contains(shard)) continue;
      add_correction(named(id) + " lists a shard that does not exist", id,
                     [index](pb::Inode& wrong) { wrong.mutable_shards()->set_ids(index, 0); });
    }
  }

  bool has_reclaim_job(InodeId id) const {
    return present_.contains(key_of(Kind::kReclaimJob, id).name);
  }

  void check_reachability() {
    std::set<InodeId> settled{kRootInode};
    for (const auto& [start, ignored] : all_.files) {
      // Up through first names, to the root, to an inode without a name, or around a loop.
      std::set<InodeId> path;
      InodeId at = start;
      while (!settled.contains(at) && path.insert(at).second) {
        const File& file = all_.files.at(at);
        const auto up = file.names.empty() ? all_.above(at) : file.names.front()->directory;
        if (!up) break;
        at = *up;
      }
      const File& top = all_.files.at(at);
      if (!settled.contains(at) && !top.names.empty()) {
        add_removal(named(at) + " is its own ancestor", top.names.front()->version, {top.version});
      } else if (!settled.contains(at) && top.inode.links() > 0) {
        add(named(at) + (top.inode.shard_of() == 0 ? " has no name" : " has lost some names") +
                "; it belongs in /lost+found",
            {top.version}, [at](Operation& operation) { return adopt(operation, at); });
      }
      settled.merge(path);
    }
  }

  void check_inode(InodeId id, const File& file) {
    const pb::Inode& inode = file.inode;
    const bool is_directory = S_ISDIR(inode.mode());
    const bool named_or_root = id == kRootInode || !file.names.empty() || all_.above(id);
    const uint32_t links = is_directory ? 2 + subdirectories_[id] : file.names.size();
    if (named_or_root && links != inode.links()) {
      add_correction(
          fmt::format("{} has {}, but counts {}", named(id), counted(links, "link"), inode.links()),
          id, [links](pb::Inode& wrong) { wrong.set_links(links); });
    }
    if (is_directory && !file.names.empty() &&
        raw(all_.directory_of(file.names.front()->directory)) != inode.parent()) {
      add_correction(named(id) + " has the wrong parent", id,
                     [parent = all_.directory_of(file.names.front()->directory)](pb::Inode& wrong) {
                       wrong.set_parent(raw(parent));
                     });
    }
    for (const std::string& name : inode.attribute_names()) {
      if (present_.contains(key_of(Kind::kAttribute, id, name).name) ||
          (is_orphan(inode) && has_reclaim_job(id)))
        continue;
      add_correction(named(id) + " has lost the attribute " + quote(name), id,
                     [name](pb::Inode& wrong) {
                       wrong.mutable_attribute_names()->erase(
                           std::ranges::find(wrong.attribute_names(), name));
                     });
    }
    if ((is_orphan(inode) || !inode.truncations().empty()) && !has_reclaim_job(id)) {
      add(named(id) + " has blocks to delete, and nobody knows", {file.version},
          [id](Operation& operation) { return operation.add_reclaim_job(id); });
    }
    const auto blocks = all_.blocks.find(id);
    const uint64_t reach = blocks == all_.blocks.end() ? 0 : blocks->second.rbegin()->first + 1;
    if (reach > std::max<uint64_t>(inode.reach(), 1)) {
      add_correction(named(id) + " has blocks that deleting it would leave", id,
                     [reach](pb::Inode& wrong) { wrong.set_reach(reach); });
    }
  }

  void check_orphaned_blocks() {
    for (const auto& [id, blocks] : all_.blocks) {
      if (all_.files.contains(id)) continue;
      pb::Inode gone;
      gone.set_reach(blocks.rbegin()->first + 1);
      faults_.push_back({fmt::format("the missing {} has {}", named(id),
                                     counted(blocks.size(), "orphaned block")),
                         "", [orphans = Blocks(client_, id, gone)]() -> Task<Status> {
                           CO_TRY(co_await orphans.reap(true));
                           co_return Ok{};
                         }});
    }
  }

  // A block that is missing from a lost bucket may have been a hole, but must count as lost.
  void check_content(InodeId id, const File& file) {
    if (!S_ISREG(file.inode.mode())) return;
    const Blocks blocks(client_, id, file.inode);
    const auto found = all_.blocks.find(id);
    const std::map<uint64_t, Inventory::StoredBlock> none;
    const auto& stored = found == all_.blocks.end() ? none : found->second;
    uint64_t lost = std::ranges::count_if(stored, [&](const auto& block) {
      return (block.second.tag & kLostFlag) != 0 &&
             blocks.visible_length(block.first, block.second.tag, block.second.length) > 0;
    });
    lost += all_.has_head(id, file.inode) || !all_.silent.at(raw(FileId::kNames)).empty() ? 0 : 1;
    const auto& silent = all_.silent.at(raw(FileId::kBlocks));
    const auto& given_up = all_.given_up.at(raw(FileId::kBlocks));
    const uint64_t size = file.inode.size();
    const uint64_t end = (silent.empty() && given_up.empty()) || is_all_head(file.inode)
                             ? 0
                             : std::min(blocks.reach(), blocks.map().blocks_in(size));
    std::vector<pb::Change> marks;
    for (uint64_t block = 0; block < end; ++block) {
      const BucketId bucket = blocks.map().bucket(block);
      lost += silent.contains(bucket) ? 1 : 0;
      if (!given_up.contains(bucket) || stored.contains(block)) continue;
      pb::Change& mark = marks.emplace_back();
      *mark.mutable_key() = to_message(blocks.map().key(block));
      mark.set_tag(file.inode.generation() | kLostFlag);
      mark.set_length(std::min<uint64_t>(blocks.block_size(), size - blocks.map().start_of(block)));
    }
    // A file without a name needs its marks for as long as it is open, but is no loss.
    if (marks.empty() && (lost == 0 || file.inode.links() == 0)) return;
    Fault& fault = faults_.emplace_back(fmt::format("{} is damaged: {} cannot be read", named(id),
                                                    counted(lost + marks.size(), "block")));
    if (marks.empty()) return;
    fault.mend = [&client = client_, marks = std::move(marks)] {
      std::vector<Task<Status>> writes;
      writes.reserve(marks.size());
      for (const pb::Change& mark : marks)
        writes.push_back(overwrite(client, FileId::kBlocks, mark, true));
      return all_ok(client.runtime(), std::move(writes), kBlocksAtOnce);
    };
  }

  Catalog& catalog_;
  Client& client_;
  const Inventory& all_;
  std::map<InodeId, uint32_t> subdirectories_;
  std::set<std::string> present_;
  std::vector<Fault> faults_;
};

}  // namespace

std::vector<Fault> find_faults(Catalog& catalog, const Inventory& inventory) {
  return Inspector(catalog, inventory).run();
}

}  // namespace lhrs
