#include "tests/sim/name_traffic.h"

#include <fmt/format.h>
#include <sys/stat.h>

namespace lhrs::sim {
namespace {

using Kind = NameCall::Kind;
using Outcome = NameCall::Outcome;

// Bounds on what the model must keep apart.
constexpr size_t kMostUnsynced = 4;
constexpr size_t kMostStates = 64;

template <class Range>
auto any_of(World& world, const Range& range) {
  return *std::next(range.begin(), static_cast<int>(world.below(range.size())));
}

// To the model it is a mkdir. A directory in the root draws a hash, so calls on it take two phases.
Task<Result<Inode>> make_with_own_hash(Vfs& vfs, Label label, InodeId directory, std::string name) {
  const std::string draft = "directory " + std::to_string(label);
  CO_LET(Inode made, co_await vfs.names().create({label}, kRootInode, draft, {S_IFDIR}));
  CO_TRY(co_await vfs.names().rename(kRootInode, draft, directory, name, RenameMode::kNoReplace));
  co_return made;
}

}  // namespace

NameCall NameTraffic::pick() {
  const Tree& tree = model_.some_tree();
  const auto slot = [&](bool taken) {
    Slot chosen{any_of(world_, tree.directories),
                std::string(1, static_cast<char>('a' + world_.below(3)))};
    if (taken && !tree.entries.empty()) chosen = any_of(world_, tree.entries).first;
    // The number of a directory whose maker crashed is not known.
    return inodes_.contains(chosen.first) ? chosen : Slot{0, chosen.second};
  };
  NameCall call{static_cast<Kind>(world_.below(raw(Kind::kLookup) + 1))};
  if (world_.one_in(5) || (call.kind == Kind::kLink && files_.empty()))
    call.kind = world_.one_in(2) ? Kind::kMkdir : Kind::kCreate;
  const bool adds_name =
      call.kind == Kind::kCreate || call.kind == Kind::kMkdir || call.kind == Kind::kLink;
  call.slot = slot(!adds_name && !world_.one_in(8));
  call.target = slot(world_.one_in(3));
  if (adds_name) call.label = call.kind == Kind::kLink ? any_of(world_, files_) : ++last_label_;
  return call;
}

Task<Status> NameTraffic::perform(Vfs& vfs, NameCall& call) {
  const InodeId directory = inodes_.at(call.slot.first);
  const std::string& name = call.slot.second;
  const auto rename = [&](RenameMode mode) {
    return vfs.names().rename(directory, name, inodes_.at(call.target.first), call.target.second,
                              mode);
  };
  Result<Inode> inode = Inode();
  switch (call.kind) {
    case Kind::kUnlink:
    case Kind::kRmdir:
      co_return co_await vfs.names().remove(directory, name, call.kind == Kind::kRmdir);
    case Kind::kRename:
      co_return co_await rename(RenameMode::kReplace);
    case Kind::kRenameNoReplace:
      co_return co_await rename(RenameMode::kNoReplace);
    case Kind::kExchange:
      co_return co_await rename(RenameMode::kExchange);
    case Kind::kLookup:
      inode = co_await vfs.names().lookup(directory, name);
      break;
    case Kind::kLink:
      inode = co_await vfs.names().link(inodes_.at(call.label), directory, name);
      break;
    case Kind::kCreate:
      inode = co_await vfs.names().create({call.label}, directory, name, {S_IFREG});
      break;
    case Kind::kMkdir:
      inode =
          co_await (world_.one_in(4) ? vfs.names().create({call.label}, directory, name, {S_IFDIR})
                                     : make_with_own_hash(vfs, call.label, directory, name));
  }
  CO_TRY(inode);
  call.label = inode->data.uid();
  inodes_[call.label] = inode->id;
  if (S_ISREG(inode->data.mode())) files_.insert(call.label);
  co_return Ok{};
}

Task<Status> NameTraffic::sync_changed_directories(Vfs& vfs) {
  std::set<Label> changed;
  for (const NameCall& call : unsynced_) changed.insert({call.slot.first, call.target.first});
  for (const Label label : changed) {
    UnsyncedWrites::Watch watch = vfs.directories().watch(inodes_.at(label));
    CO_TRY(co_await vfs.directories().sync(watch));
  }
  co_return Ok{};
}

Task<Status> NameTraffic::step(size_t user, Vfs& vfs) {
  if (under_way_.empty()) CO_TRY(end_round());
  if (round_.contains(user) || model_.states() > kMostStates) co_return Ok{};
  if (unsynced_.size() >= kMostUnsynced) {
    const std::pair before(rounds_, black_outs_);
    if (!round_.empty() || !co_await sync_changed_directories(vfs) || !round_.empty() ||
        before != std::pair(rounds_, black_outs_))
      co_return Ok{};
    synced_model_ = model_;
    unsynced_.clear();
  }
  NameCall call = round_[user] = pick();
  under_way_.insert(user);
  const uint64_t black_outs = black_outs_;
  const Status done = co_await perform(vfs, call);
  if (done.is(Code::kDamaged) || done.is(Code::kInvalid) || (!done && is_errno(done.error(), EIO)))
    co_return done;
  // The model has it as unanswered.
  if (black_outs != black_outs_) co_return Ok{};
  const bool refused = done.is(Code::kPosix);
  if (done || refused) call.outcome = refused ? Outcome::kRefused : Outcome::kDone;
  round_[user] = call;
  if (done.is(Code::kNoSpace)) round_.erase(user);
  under_way_.erase(user);
  co_return Ok{};
}

Status NameTraffic::end_round() {
  std::vector<NameCall> calls;
  std::string text;
  rounds_ += round_.empty() ? 0 : 1;
  for (const auto& [user, call] : std::exchange(round_, {})) {
    if (call.kind != Kind::kLookup || call.outcome != Outcome::kUnknown) calls.push_back(call);
    if (call.kind != Kind::kLookup && call.outcome != Outcome::kRefused) unsynced_.push_back(call);
    text += fmt::format(" [kind {} {}/{} {}/{} label {} outcome {}]", raw(call.kind),
                        call.slot.first, call.slot.second, call.target.first, call.target.second,
                        call.label, raw(call.outcome));
  }
  if (calls.empty() || model_.advance(calls)) return Ok{};
  for (const auto& [slot, label] : model_.some_tree().entries)
    text += fmt::format(" {}/{}={}", slot.first, slot.second, label);
  return invalid("no order explains these namespace calls:" + text);
}

void NameTraffic::on_crash(size_t user) { under_way_.erase(user); }

void NameTraffic::on_black_out() {
  ++black_outs_;
  under_way_.clear();
  for (const auto& [user, call] : std::exchange(round_, {})) {
    if (call.kind != Kind::kLookup) unsynced_.push_back(call);
  }
  for (NameCall& call : unsynced_) call.outcome = Outcome::kUnknown;
  require(synced_model_.advance(std::exchange(unsynced_, {})));
  model_ = synced_model_;
}

Task<Status> NameTraffic::read_tree(Vfs& vfs, InodeId directory, Label label, Tree& tree) {
  DirectoryHandle handle{directory};
  for (uint64_t offset = kFirstEntryOffset - 1;; handle.entries.pop_front()) {
    CO_TRY(co_await vfs.directories().list(handle, offset));
    if (handle.entries.empty()) co_return Ok{};
    offset = handle.offset = Directories::offset_after(handle.entries.front());
    CO_LET(const Inode child, co_await vfs.names().lookup(directory, handle.entries.front().name));
    tree.entries[{label, handle.entries.front().name}] = child.data.uid();
    if (!S_ISDIR(child.data.mode())) continue;
    if (!tree.directories.insert(child.data.uid()).second)
      co_return invalid("a directory has two names");
    CO_TRY(co_await read_tree(vfs, child.id, child.data.uid(), tree));
  }
}

Task<Status> NameTraffic::verify(Vfs& vfs) {
  CO_TRY(end_round());
  Tree tree;
  CO_TRY(co_await read_tree(vfs, inodes_.at(0), 0, tree));
  if (!model_.settle(tree)) co_return invalid("the namespace does not match the model");
  co_return Ok{};
}

}  // namespace lhrs::sim
