#include "fs/admin/requests.h"
#include "fs/admin/restorer.h"
#include "tests/sim/mount_scenario.h"
#include "tests/sim/snapshot_checks.h"

namespace lhrs::sim {
namespace {

using testing::UnorderedElementsAre;

constexpr KeyClaim kWriter{0x1111'1111'0000'0001, false};
constexpr KeyClaim kReader{0x2222'2222'0000'0002, true};

// Each field of the message that can stand alone, as an empty message or as 1.
template <class Message>
std::map<int, Message> each_kind(auto kind_of) {
  constexpr int kHighestField = 63;
  std::map<int, Message> kinds;
  for (int field = 1; field <= kHighestField; ++field) {
    for (const auto& [type, value] :
         {std::pair(2, std::string(1, '\0')), {0, "\1"}, {1, std::string(8, '\1')}}) {
      const int tag = field << 3 | type;
      const std::string start =
          tag < 128 ? std::string(1, static_cast<char>(tag))
                    : std::string{static_cast<char>(tag | 128), static_cast<char>(tag >> 7)};
      if (Message message; parse(start + value, message) && (message.*kind_of)() == field)
        kinds[field] = message;
    }
  }
  return kinds;
}

class Keys : public MountScenario {
 protected:
  Keys() {
    for (const KeyClaim& key : {kWriter, kReader}) {
      pb::Request request;
      request.mutable_create_key()->set_id(key.id);
      request.mutable_create_key()->set_name(key.text());
      request.mutable_create_key()->set_read_only(key.read_only);
      must(first_.run(administer(first_.client, request)));
    }
    must(writer_.run(writer_.mount()));
    must(reader_.run(reader_.mount()));
  }

  static bool is_forbidden(User& user, uint32_t machine, const pb::Request& request) {
    return user.run(user.client.caller().call(Cluster::host(machine) + ":1", request))
        .is(Code::kForbidden);
  }
  // The kinds that are not refused, by their field numbers: 100 more in an access, 200 to a member.
  static std::vector<int> allowed(User& user, uint32_t machine) {
    std::map<int, pb::Request> requests = each_kind<pb::Request>(&pb::Request::body_case);
    for (auto& [kind, access] : each_kind<pb::Access>(&pb::Access::operation_case)) {
      if (access.has_write())
        access.mutable_write()->mutable_receipt()->set_client(user.client.id());
      *requests[100 + kind].mutable_access() = access;
    }
    for (const auto& [kind, member] :
         each_kind<pb::MemberRequest>(&pb::MemberRequest::operation_case))
      *requests[200 + kind].mutable_member() = member;
    EXPECT_GT(requests.size(), 50);
    std::vector<int> kinds;
    for (auto& [kind, request] : requests) {
      if (!is_forbidden(user, machine, request)) kinds.push_back(kind);
    }
    return kinds;
  }
  static bool may_write(User& user, FileId file, const Key& key,
                        pb::Change::Kind kind = pb::Change::ERASE) {
    pb::Write request;
    request.add_changes()->set_kind(kind);
    *request.mutable_changes(0)->mutable_key() = to_message(key);
    return !user.run(user.client.write(file, key.hash, request, Parts(1))).is(Code::kForbidden);
  }
  static Result<bool> lock(User& user, FileHandle& handle, LockRequest::Type type) {
    return user.run(user.vfs.locks().try_lock(handle, {type, 1}));
  }

  User writer_{world_, "writer", kWriter.key(kSecret)};
  User reader_{world_, "reader", kReader.key(kSecret)};
};

TEST_F(Keys, EveryKindOfRequestIsRefusedUnlessItIsListed) {
  using Access = pb::Access;
  using Member = pb::MemberRequest;
  for (const uint32_t machine : {0, 1}) {
    EXPECT_THAT(allowed(reader_, machine),
                UnorderedElementsAre(pb::Request::kMapSince, pb::Request::kStatus,
                                     100 + Access::kRead, 100 + Access::kWrite, 100 + Access::kSync,
                                     200 + Member::kClientReadShares));
    EXPECT_THAT(
        allowed(writer_, machine),
        UnorderedElementsAre(pb::Request::kMapSince, pb::Request::kStatus, pb::Request::kMakeFile,
                             100 + Access::kRead, 100 + Access::kWrite, 100 + Access::kSync,
                             100 + Access::kRevoke, 200 + Member::kClientReadShares,
                             200 + Member::kStage, 200 + Member::kUnstage));
  }
}

TEST_F(Keys, EachWritesOnlyWhatItMay) {
  const InodeId id{0x5000001};
  const uint64_t own = kReader.client_id(2);
  EXPECT_TRUE(may_write(reader_, FileId::kNames, mount_key(Kind::kLease, own)));
  EXPECT_TRUE(may_write(reader_, FileId::kNames, read_locks_key(id, own)));
  for (const Key& key :
       {mount_key(Kind::kLease, first_.client.id()), mount_key(Kind::kMailbox, own), inode_key(id),
        read_locks_key(id, first_.client.id()), Key{7, mount_key(Kind::kLease, own).name}})
    EXPECT_FALSE(may_write(reader_, FileId::kNames, key)) << quote(key.name);
  EXPECT_FALSE(may_write(reader_, FileId::kBlocks, mount_key(Kind::kLease, own)));
  EXPECT_TRUE(may_write(writer_, FileId::kNames, inode_key(id)));
  EXPECT_FALSE(may_write(writer_, FileId::kNames, key_of(Kind::kQuota, id)));
  EXPECT_FALSE(may_write(writer_, FileId::kNames, inode_key(id), pb::Change::REVERT));
  User forger(
      world_, "forger",
      KeyClaim{kReader.id, false}.text().insert(0, kKeyPrefix) + kReader.key(kSecret).substr(30));
  pb::Request request;
  request.mutable_status();
  EXPECT_TRUE(forger.run(forger.client.caller().call("m0:1", request)).is(Code::kDenied));
}

TEST_F(Keys, ARevokedOneIsRefusedEverywhereAndTheOthersOutliveTheCoordinatorsState) {
  const InodeId id = store(writer_, kRootInode, "file", "text");
  cluster_.kill(1);
  pb::Request request;
  request.set_revoke_key(kWriter.id);
  must(first_.run(administer(first_.client, request)));
  idle(1s);
  request.set_map_since(0);
  for (const uint32_t machine : {0, 2, 3, 4, 5, 6})
    EXPECT_TRUE(is_forbidden(writer_, machine, request));
  cluster_.wipe(0);
  cluster_.start(1);
  idle(1s);
  EXPECT_FALSE(writer_.run(writer_.client.caller().call("m1:1", request)));
  cluster_.start(0);
  must(cluster_.await_health(false));
  EXPECT_TRUE(is_forbidden(writer_, 1, request));
  EXPECT_EQ(content(reader_, id), "text");
}

TEST_F(Keys, AReaderSeesWhatAHolderHasBufferedAndGetsPastOneThatIsDead) {
  auto holder = std::make_unique<User>(world_, "holder");
  holder->vfs.write_back();
  must(holder->run(holder->mount()));
  const InodeId home = make(*holder, kRootInode, "home", S_IFDIR);
  idle(1s);
  const InodeId id = store(*holder, home, "log", "one");
  const auto append = [&](const std::string& text) {
    must(holder->run(open(*holder, id)->file->append(Bytes::copy_of(text))));
  };
  append(" two");
  EXPECT_LT(time_of([&] { EXPECT_EQ(content(reader_, id), "one two"); }), 2s);
  EXPECT_TRUE(was_reached("recall put into a lease"));
  idle(5s);
  const InodeId other = store(*holder, home, "other", "text");
  holder.reset();
  EXPECT_LT(time_of([&] { EXPECT_EQ(content(reader_, other), "text"); }), 5s);
  EXPECT_LT(time_of([&] { content(reader_, other); }), 100ms);
}

TEST_F(Keys, GarbageInALeaseStopsNobodyAndIsClearedAway) {
  const Key lease = mount_key(Kind::kLease, kReader.client_id(2));
  must(reader_.run(reader_.vfs.catalog().run([&](Operation& operation) -> Task<Status> {
    operation.transaction().put(lease, "\xff");
    co_return Ok{};
  })));
  must(first_.run(create_snapshot(first_.client, "still")));
  idle(2 * kMountTimeout);
  EXPECT_FALSE(must(first_.run(first_.vfs.catalog().get(lease))).content);
}

TEST_F(Keys, NoneWritesBehindTheBarrierOfARestore) {
  User admin(world_, "admin");
  must(admin.run(admin.connect()));
  for (User* user : {&first_, &second_, &writer_}) must(user->run(user->vfs.set_read_only(true)));
  Restorer restorer(admin.client);
  bool has_begun = false;
  admin.spawn([](Task<Status> task) -> Task<> {
    std::ignore = co_await task;
  }(restorer.run([&]() -> Task<Status> {
                for (has_begun = true;;) co_await admin.process.sleep(1h);
              })));
  ASSERT_TRUE(world_.run_until([&] { return has_begun; }, 1min));
  EXPECT_TRUE(fails_with(first_.run(first_.vfs.set_read_only(false)), EBUSY));
  for (const uint64_t forged : {admin.client.locator().map().volume().barrier(), UINT64_MAX}) {
    writer_.client.set_barrier(forged);
    pb::Write request;
    *request.add_changes()->mutable_key() = to_message(Key{7, "forged"});
    EXPECT_FALSE(writer_.run(writer_.client.write(FileId::kBlocks, 7, request, Parts(1))));
  }
  admin.tasks.cancel();
}

TEST_F(Keys, AReadersLocksAndAWritersExcludeEachOther) {
  using enum LockRequest::Type;
  const InodeId id = store(writer_, kRootInode, "file", "text");
  const auto reading = must(reader_.run(open_file(reader_.vfs, id, O_RDONLY)));
  const auto writing = open(writer_, id);
  must(lock(reader_, *reading, kShared));
  EXPECT_TRUE(fails_with(lock(writer_, *writing, kExclusive), EAGAIN));
  EXPECT_TRUE(must(writer_.run(writer_.vfs.locks().test_lock(*writing, {kExclusive, 1}))));
  must(lock(writer_, *writing, kShared));
  must(lock(reader_, *reading, kUnlock));
  must(lock(writer_, *writing, kExclusive));
  EXPECT_TRUE(fails_with(lock(reader_, *reading, kShared), EAGAIN));
  must(lock(writer_, *writing, kUnlock));
  must(lock(reader_, *reading, kShared));
}

}  // namespace
}  // namespace lhrs::sim
