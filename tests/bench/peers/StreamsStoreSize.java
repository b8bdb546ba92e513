import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Properties;
import java.util.Random;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.TopologyTestDriver;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.ValueAndTimestamp;

/**
 * Prints the bytes that the store of Kafka Streams' sum by key takes for so many keys: the live
 * heap of the in-memory store, or the files of the RocksDB one.
 *
 * <p>The totals go straight into the store, with no broker, cache or changelog.
 */
public class StreamsStoreSize {
    public static void main(String[] arguments) throws Exception {
        boolean inMemory = arguments[0].equals("memory");
        long keys = Long.parseLong(arguments[1]);
        var settings = new Properties();
        settings.put("state.dir", arguments[2]);

        var supplier = inMemory
                ? Stores.inMemoryKeyValueStore("totals")
                : Stores.persistentTimestampedKeyValueStore("totals");
        var builder = new StreamsBuilder();
        builder.stream("updates", Consumed.with(Serdes.String(), Serdes.Long()))
                .groupByKey()
                .reduce(Long::sum, Materialized.<String, Long>as(supplier)
                        .withLoggingDisabled()
                        .withCachingDisabled());
        var driver = new TopologyTestDriver(builder.build(), settings);
        KeyValueStore<String, ValueAndTimestamp<Long>> totals =
                driver.getTimestampedKeyValueStore("totals");

        long heapBefore = liveHeap(), now = System.currentTimeMillis(), last = 0;
        var random = new Random(0);
        for (long key = 0; key < keys; key++) {
            last = random.nextInt(501) - random.nextInt(501);
            totals.put("user-" + key, ValueAndTimestamp.make(last, now - random.nextInt(86_400_000)));
        }
        totals.flush();
        long heap = liveHeap() - heapBefore;
        if (totals.get("user-" + (keys - 1)).value() != last) throw new AssertionError();
        totals.close(); // waits for RocksDB's compactions
        try (var files = Files.walk(Path.of(arguments[2]))) {
            System.out.println(inMemory ? heap : files.mapToLong(path -> path.toFile().length()).sum());
        }
        Runtime.getRuntime().halt(0);
    }

    static long liveHeap() {
        System.gc();
        return Runtime.getRuntime().totalMemory() - Runtime.getRuntime().freeMemory();
    }
}
