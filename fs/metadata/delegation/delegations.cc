#include "fs/metadata/delegation/delegations.h"

#include <sys/stat.h>

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kMostHeld = 65536;
constexpr size_t kMostOffsets = 2 << 20;
constexpr uint32_t kOffsetsPerPage = 256;
// So that listing a huge directory adds little to each of them.
constexpr uint64_t kMissesPerPage = 32;

uint64_t offset_in(const Key& entry) { return entry_offset(entry_name(entry)); }

}  // namespace

Delegations::Delegations(Client& client, Transactor& transactor)
    : client_(client), contention_(client.runtime()), term_(client, transactor, contention_) {
  term_.on_end = [this] {
    held_.clear();
    offsets_ = 0;
  };
}

Delegations::Held* Delegations::find(InodeId id) {
  if (!term_.is_valid()) return nullptr;
  const auto found = held_.find(id);
  if (found == held_.end()) return nullptr;
  term_.note_use();
  return &found->second;
}

bool Delegations::may_buffer(InodeId id) {
  const Held* held = find(id);
  return held != nullptr && held->buffers;
}

bool Delegations::covers(InodeId id, uint64_t tick) {
  const Held* held = find(id);
  return held != nullptr && (tick == held->ticks.sent || tick > held->ticks.answered);
}

bool Delegations::lacks(const Key& entry) {
  const Held* held = find(InodeId{owner_of(entry)});
  const uint64_t offset = offset_in(entry);
  return held != nullptr && held->entries && offset < held->entries->listed_below &&
         !held->entries->offsets.contains(offset);
}

void Delegations::mark(InodeId id, pb::Inode& inode, bool buffers) {
  if (!contention_.allows(id) || !term_.take()) return;
  pb::Delegation& delegation = *inode.mutable_delegation();
  const bool is_own = delegation.mount() == client_.id() && delegation.term() == term_.number();
  delegation.set_buffers(buffers || (is_own && delegation.buffers()));
  delegation.set_mount(client_.id());
  delegation.set_term(term_.number());
}

void Delegations::note_written(const Version& version, bool is_new, Ticks ticks) {
  const InodeId owner{owner_of(version.key)};
  if (kind_of(version.key) == Kind::kInode) note_inode(owner, version, is_new, ticks);
  if (kind_of(version.key) != Kind::kEntry || !version.content) return;
  if (const Held* held = find(owner); held != nullptr && held->entries)
    add_entry(*held->entries, version.key);
  // The marks stay, so the next write to an inode holds it again.
  if (offsets_ > kMostOffsets) term_.on_end();
}

void Delegations::note_inode(InodeId id, const Version& version, bool is_new, Ticks ticks) {
  const auto inode = value_of<pb::Inode>(version);
  if (!inode || !term_.is_valid() || inode->delegation().mount() != client_.id() ||
      inode->delegation().term() != term_.number()) {
    held_.erase(id);
    return;
  }
  if (held_.size() >= kMostHeld) make_room();
  const auto [held, granted] = held_.try_emplace(id, ticks);
  held->second.buffers = inode->delegation().buffers();
  if (!granted || !S_ISDIR(inode->mode())) return;
  held->second.entries = std::make_shared<Entries>();
  if (!is_new) return;
  held->second.entries->listed_below = UINT64_MAX;
  held->second.entries->count = 0;
}

void Delegations::count_names(const Transaction& transaction) {
  for (const auto& [key, item] : transaction.items) {
    const Held* held = kind_of(key) == Kind::kEntry ? find(InodeId{owner_of(key)}) : nullptr;
    if (held == nullptr || !held->entries || !item.written) continue;
    if (auto& count = held->entries->count)
      *count += (item.written->content ? 1 : 0) - (item.read.content ? 1 : 0);
  }
}

bool Delegations::is_empty(InodeId directory) {
  const Held* held = find(directory);
  return held != nullptr && held->entries && held->entries->count == 0;
}

// Directories have more to lose.
void Delegations::make_room() {
  std::erase_if(held_, [](const auto& held) { return !held.second.entries; });
  if (held_.size() > kMostHeld / 2) term_.on_end();
}

// Nothing is ever taken out, since two names may have one offset.
void Delegations::add_entry(Entries& entries, const Key& key) {
  offsets_ += entries.offsets.insert(offset_in(key)).second ? 1 : 0;
}

void Delegations::note_miss(InodeId directory) {
  const Held* held = find(directory);
  if (held == nullptr || !held->entries || held->entries->listed_below == UINT64_MAX) return;
  if (held->entries->misses++ >= held->entries->next_page_at)
    listings_.spawn(list_page(directory, held->entries));
}

Task<> Delegations::list_page(InodeId directory, std::shared_ptr<Entries> entries) {
  entries->next_page_at = UINT64_MAX;
  pb::Read request;
  *request.mutable_range() = with_prefix(key_of(Kind::kEntry, directory).name);
  append_number(*request.mutable_range()->mutable_from(), entries->listed_below);
  request.set_length(0);
  request.set_limit(kOffsetsPerPage);
  const auto found = co_await client_.read(FileId::kNames, hash_of(directory), std::move(request));
  if (!found || found->lost) co_return;
  reached("delegated directory listed");
  for (const Record& record : found->records) add_entry(*entries, record.key);
  entries->listed_below = found->more ? offset_in(found->records.back().key) : UINT64_MAX;
  entries->next_page_at = entries->misses + kMissesPerPage;
}

}  // namespace lhrs
